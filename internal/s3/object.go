package s3

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
)

func (r *request) putObject() error {
	if _, copying := r.Header[copySource]; copying {
		return r.copyObject()
	}
	meta, err := metadataOf(r.Header)
	if err != nil {
		return err
	}
	body, err := r.payload()
	if err != nil {
		return err
	}
	o, err := r.store.putObject(r.name, meta, conditionsOf(r.Header, ""), body)
	if err != nil {
		return err
	}
	r.acknowledge(o.etag, o.checksum)
	return nil
}

// acknowledge answers the upload of an object or a part.
func (r *request) acknowledge(etag string, sum checksum) {
	r.setETag(etag)
	sum.writeTo(r.w.Header())
	if r.bearer {
		r.w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(r.w).Encode(struct{ ETag string }{quoted(etag)})
	}
}

func (r *request) getObject() error {
	o, err := r.store.openObject(r.name)
	if err != nil {
		return err
	}
	defer o.close()
	header, demands := r.w.Header(), conditionsOf(r.Header, "")
	if demands.changed(o.object) {
		return errChanged
	}
	if demands.known(o.object) {
		r.describe(o.object)
		r.w.WriteHeader(http.StatusNotModified)
		return nil
	}
	wanted, partial, err := r.span(o)
	if invalidRange.is(err) {
		header.Set("Content-Range", "bytes */"+strconv.FormatInt(o.size, 10))
	}
	if err != nil {
		return err
	}
	body := o.read(r.Context(), wanted)
	defer body.Close()
	if err := body.advance(); err != nil { // A lost file can still be told of.
		return err
	}

	r.describe(o.object)
	header.Set("Content-Length", strconv.FormatInt(wanted.length, 10))
	r.begun = true
	if partial {
		header.Set("Content-Range", wanted.contentRange(o.size))
		r.w.WriteHeader(http.StatusPartialContent)
	} else if o.checksum != "" && strings.EqualFold(r.Header.Get("X-Amz-Checksum-Mode"), "ENABLED") {
		o.checksum.writeTo(header)
		header.Set(checksumTypeField, o.checksum.kind())
	}
	if r.Method != http.MethodHead {
		_, err = stream(r.w, body)
	}
	return err
}

func (r *request) describe(o object) {
	header := r.w.Header()
	o.metadata.writeTo(header)
	for _, field := range standardFields {
		if value := r.query.Get("response-" + field); value != "" {
			header.Set(field, value)
		}
	}
	r.setETag(o.etag)
	header.Set("Last-Modified", o.lastModified())
	header.Set("Accept-Ranges", "bytes")
}

// span returns the bytes that a read asks for.
func (r *request) span(o *openObject) (s span, partial bool, err error) {
	ranges := r.Header.Get("Range")
	if !r.query.Has("partNumber") {
		if have := r.Header.Get("If-Range"); have != "" && have != quoted(o.etag) && have != o.lastModified() {
			ranges = ""
		}
		return parseRange(ranges, o.size)
	}
	number, err := r.partNumber()
	switch {
	case err != nil:
		return s, false, err
	case ranges != "":
		return s, false, invalidRequest.errorf("give a Range or a partNumber, not both")
	case number > len(o.parts):
		return s, false, invalidPartNumber.errorf("the object has only %d parts", len(o.parts))
	}
	for _, p := range o.parts[:number] {
		s = span{s.start + s.length, p.size}
	}
	if strings.Contains(o.etag, "-") {
		r.w.Header().Set("X-Amz-Mp-Parts-Count", strconv.Itoa(len(o.parts)))
	}
	return s, s.length < o.size && s.length > 0, nil
}

// getTagging is here because awscli asks before it copies a large object.
func (r *request) getTagging() error {
	if _, err := findObject(r.store.db, r.name); err != nil {
		return err
	}
	return reply(r, "Tagging", struct{ TagSet struct{} }{})
}
