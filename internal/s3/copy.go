package s3

import (
	"net/url"
	"strings"
)

const copySource = "X-Amz-Copy-Source"

type copyResult struct {
	ETag         string
	LastModified timestamp
	Checksum     checksum
}

// source returns the name of the object to copy.
func (r *request) source() (name, error) {
	escaped, version, _ := strings.Cut(r.Header.Get(copySource), "?versionId=")
	path, err := url.PathUnescape(escaped)
	bucket, key, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	if err != nil || key == "" {
		return name{}, invalidArgument.errorf("bad x-amz-copy-source %.80q; write BUCKET/KEY, percent-encoded", escaped)
	}
	if err := checkVersion(version); err != nil {
		return name{}, err
	}
	n := name{bucket, key}
	r.detail = " from " + n.String()
	return n, n.check()
}

func (r *request) checkSource(o object) error {
	demands := conditionsOf(r.Header, copySource+"-")
	if demands.changed(o) || demands.known(o) {
		return errChanged
	}
	return nil
}

func (r *request) openSource(from name) (*openObject, error) {
	o, err := r.store.openObject(from)
	if err != nil {
		return nil, err
	}
	if err := r.checkSource(o.object); err != nil {
		o.close()
		return nil, err
	}
	return o, nil
}

func (r *request) copyObject() error {
	from, err := r.source()
	if err != nil {
		return err
	}
	newSum, err := algorithmNamed(r.Header.Get(checksumAlgorithmField))
	if err != nil {
		return err
	}
	var replacement *metadata
	switch directive := r.Header.Get("X-Amz-Metadata-Directive"); directive {
	case "", "COPY":
	case "REPLACE":
		meta, err := metadataOf(r.Header)
		if err != nil {
			return err
		}
		replacement = &meta
	default:
		return invalidArgument.errorf("x-amz-metadata-directive is %.80q; write COPY or REPLACE", directive)
	}

	var o object
	if newSum == "" {
		o, err = r.store.linkObject(from, r.name, replacement, r.checkSource, conditionsOf(r.Header, ""))
	} else {
		o, err = r.rewrite(from, replacement, newSum)
	}
	if err != nil {
		return err
	}
	return reply(r, "CopyObjectResult", copyResult{quoted(o.etag), o.modified, o.checksum})
}

// rewrite copies an object's bytes, as a new checksum needs them read.
func (r *request) rewrite(from name, meta *metadata, newSum algorithm) (object, error) {
	source, err := r.openSource(from)
	if err != nil {
		return object{}, err
	}
	defer source.close()
	if meta == nil {
		meta = &source.metadata
	}
	content := source.read(r.Context(), span{0, source.size})
	defer content.Close()
	return r.store.putObject(r.name, *meta, conditionsOf(r.Header, ""), newPayload(content, newSum))
}

func (r *request) copyPart(to upload, number int) error {
	from, err := r.source()
	if err != nil {
		return err
	}
	source, err := r.openSource(from)
	if err != nil {
		return err
	}
	defer source.close()
	wanted, err := parseCopyRange(r.Header.Get(copySource+"-Range"), source.size)
	if err != nil {
		return err
	}
	content := source.read(r.Context(), wanted)
	defer content.Close()
	p, err := r.store.putPart(to, number, newPayload(content, to.algorithm))
	if err != nil {
		return err
	}
	return reply(r, "CopyPartResult", copyResult{quoted(p.md5), p.modified, p.checksum})
}
