package s3

import (
	"encoding/base64"
	"strings"
)

const maxPage = 1000

func (r *request) pageSize(parameter string) (int, error) {
	n, err := r.count(parameter, maxPage)
	return min(n, maxPage), err
}

// An encoding is how a listing writes keys: "url", or as they are.
type encoding string

func (e encoding) of(key string) string {
	if e == "" {
		return key
	}
	return escapePath(key)
}

// window reads the parameters that listings of objects and of uploads share.
func (r *request) window(sizeParameter string) (w window, e encoding, err error) {
	if e = encoding(r.query.Get("encoding-type")); e != "" && e != "url" {
		return w, e, invalidArgument.errorf("encoding-type is %.80q; write url, or leave it out", e)
	}
	w = window{bucket: r.bucket, prefix: r.query.Get("prefix"), delimiter: r.query.Get("delimiter")}
	if err := w.check(); err != nil {
		return w, e, err
	}
	w.limit, err = r.pageSize(sizeParameter)
	return w, e, err
}

type commonPrefix struct{ Prefix string }

// listingHead is what all listings say.
type listingHead struct {
	Prefix         string
	Delimiter      string   `xml:",omitempty"`
	EncodingType   encoding `xml:",omitempty"`
	IsTruncated    bool
	CommonPrefixes []commonPrefix
}

func headOf[T any](w window, e encoding, p page[T]) listingHead {
	head := listingHead{Prefix: e.of(w.prefix), Delimiter: e.of(w.delimiter), EncodingType: e, IsTruncated: p.truncated}
	for _, prefix := range p.prefixes {
		head.CommonPrefixes = append(head.CommonPrefixes, commonPrefix{e.of(prefix)})
	}
	return head
}

type listedObject struct {
	Key          string
	LastModified timestamp
	ETag         string
	Size         int64
	StorageClass string
	Owner        *owner
}

type objectListing struct {
	Name    string
	MaxKeys int
	listingHead

	// Version 1.
	Marker     *string
	NextMarker string `xml:",omitempty"`
	// Version 2.
	KeyCount              *int
	StartAfter            string `xml:",omitempty"`
	ContinuationToken     string `xml:",omitempty"`
	NextContinuationToken string `xml:",omitempty"`

	Contents []listedObject
}

// listsV2 tells the versions apart. The second is the default under the API.
func (r *request) listsV2() (bool, error) {
	switch version := r.query.Get("list-type"); version {
	case "":
		return r.bearer && !r.query.Has("marker"), nil
	case "1", "2":
		return version == "2", nil
	default:
		return false, invalidArgument.errorf("list-type is %.80q; write 2, or leave it out", version)
	}
}

func (r *request) listObjects() error {
	w, e, err := r.window("max-keys")
	if err != nil {
		return err
	}
	v2, err := r.listsV2()
	if err != nil {
		return err
	}
	token := r.query.Get("continuation-token")
	switch {
	case !v2:
		w.after = r.query.Get("marker")
	case token == "":
		w.after = r.query.Get("start-after")
	default:
		if w.after, err = parseToken(token); err != nil {
			return err
		}
	}
	p, err := r.store.listObjects(w)
	if err != nil {
		return err
	}

	result := objectListing{Name: r.bucket, MaxKeys: w.limit, listingHead: headOf(w, e, p)}
	if v2 {
		result.KeyCount, result.StartAfter, result.ContinuationToken = new(p.size()), e.of(r.query.Get("start-after")), token
	} else {
		result.Marker = new(e.of(w.after))
	}
	if p.truncated && v2 {
		result.NextContinuationToken = tokenPrefix + base64.RawURLEncoding.EncodeToString([]byte(p.last))
	} else if p.truncated {
		result.NextMarker = e.of(p.last)
	}
	var by *owner
	if !v2 || strings.EqualFold(r.query.Get("fetch-owner"), "true") {
		by = &theOwner
	}
	for _, o := range p.items {
		result.Contents = append(result.Contents, listedObject{e.of(o.key), o.modified, quoted(o.etag), o.size, storageClass, by})
	}
	return reply(r, "ListBucketResult", result)
}

// A continuation token is this version and the last name of a page, so it never expires.
const tokenPrefix = "1."

func parseToken(token string) (string, error) {
	encoded, ours := strings.CutPrefix(token, tokenPrefix)
	last, err := base64.RawURLEncoding.DecodeString(encoded)
	if !ours || err != nil {
		return "", invalidArgument.errorf("bad continuation-token; send the NextContinuationToken of the page before")
	}
	return string(last), nil
}

func (r *request) listUploads() error {
	w, e, err := r.window("max-uploads")
	if err != nil {
		return err
	}
	w.after = r.query.Get("key-marker")
	afterID := r.query.Get("upload-id-marker")
	p, err := r.store.listUploads(w, afterID)
	if err != nil {
		return err
	}
	type listed struct {
		Key, UploadId, StorageClass string
		Initiator, Owner            owner
		Initiated                   timestamp
	}
	result := struct {
		Bucket, KeyMarker, UploadIdMarker string
		NextKeyMarker, NextUploadIdMarker string
		MaxUploads                        int
		listingHead
		Upload []listed
	}{
		Bucket: r.bucket, KeyMarker: e.of(w.after), UploadIdMarker: afterID,
		NextKeyMarker: e.of(p.last), MaxUploads: w.limit, listingHead: headOf(w, e, p),
	}
	for _, u := range p.items {
		result.Upload = append(result.Upload, listed{e.of(u.key), u.id, storageClass, theOwner, theOwner, u.created})
		if u.key == p.last {
			result.NextUploadIdMarker = u.id
		}
	}
	return reply(r, "ListMultipartUploadsResult", result)
}
