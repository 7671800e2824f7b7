package s3

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// A request is one being answered.
type request struct {
	*http.Request
	name
	w      http.ResponseWriter
	bearer bool    // it came through the API, whose dialect differs a little
	signer *Signer // or else it has this
	query  url.Values
	store  *store

	begun   bool   // an object is being sent, so it is too late to refuse
	detail  string // follows the name in the audit log
	partial error  // what failed, though the answer is 200
}

type level int

const (
	onService level = iota
	onBucket
	onObject
)

type operation struct {
	level  level
	method string
	// selector is the query parameter that asks for this operation, and options are the
	// others that it takes. Any further one names something that we do not do.
	selector, options string
	handle            func(*request) error
	audit             string
}

const readOptions = "partNumber versionId response-cache-control response-content-disposition " +
	"response-content-encoding response-content-language response-content-type response-expires"

// The first match counts.
var operations = []operation{
	{onService, "GET", "", "prefix max-buckets continuation-token", (*request).listBuckets, ""},

	{onBucket, "GET", "location", "", (*request).getLocation, ""},
	{onBucket, "GET", "versioning", "", (*request).getVersioning, ""},
	{onBucket, "GET", "uploads", "prefix delimiter encoding-type max-uploads key-marker upload-id-marker", (*request).listUploads, ""},
	{onBucket, "GET", "", "prefix delimiter encoding-type max-keys marker list-type start-after continuation-token fetch-owner", (*request).listObjects, ""},
	{onBucket, "HEAD", "", "", (*request).headBucket, ""},
	{onBucket, "PUT", "", "", (*request).createBucket, "s3_bucket_create"},
	{onBucket, "POST", "delete", "", (*request).deleteObjects, "s3_delete"},
	{onBucket, "DELETE", "", "", (*request).deleteBucket, "s3_bucket_delete"},

	{onObject, "GET", "uploadId", "max-parts part-number-marker", (*request).listParts, ""},
	{onObject, "GET", "tagging", "", (*request).getTagging, ""},
	{onObject, "GET", "", readOptions, (*request).getObject, ""},
	{onObject, "HEAD", "", readOptions, (*request).getObject, ""},
	{onObject, "PUT", "uploadId", "partNumber", (*request).putPart, "s3_upload_part"},
	{onObject, "PUT", "", "", (*request).putObject, "s3_put"},
	{onObject, "POST", "uploads", "", (*request).createUpload, "s3_upload_create"},
	{onObject, "POST", "uploadId", "", (*request).completeUpload, "s3_upload_complete"},
	{onObject, "DELETE", "uploadId", "", (*request).abortUpload, "s3_upload_abort"},
	{onObject, "DELETE", "", "versionId", (*request).deleteObject, "s3_delete"},
}

// prepare finds what a request asks for, and refuses it unless all of that can be done.
func (r *request) prepare() (op operation, err error) {
	if r.query, err = parseQuery(r.Request); err != nil {
		return op, err
	}
	r.liftHeaders()
	if op, err = r.operation(); err != nil {
		return op, err
	}
	if err := r.check(); err != nil {
		return op, err
	}
	if err := checkVersion(r.query.Get("versionId")); err != nil {
		return op, err
	}
	return op, checkFeatures(r.Header)
}

func parseQuery(r *http.Request) (url.Values, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, invalidArgument.errorf("%v; percent-encode the query's values", err)
	}
	return query, nil
}

// liftHeaders takes back the headers that a presigned URL carries in its query.
func (r *request) liftHeaders() {
	for parameter, values := range r.query {
		if strings.HasPrefix(strings.ToLower(parameter), "x-amz-") {
			r.Header[http.CanonicalHeaderKey(parameter)] = values
			delete(r.query, parameter)
		}
	}
	delete(r.query, "x-id") // Some SDKs name the operation, for their own use.
}

func (r *request) operation() (operation, error) {
	at := onService
	if r.key != "" {
		at = onObject
	} else if r.bucket != "" {
		at = onBucket
	}
	i := slices.IndexFunc(operations, func(op operation) bool {
		return op.level == at && op.method == r.Method && (op.selector == "" || r.query.Has(op.selector))
	})
	var op operation
	if i >= 0 {
		op = operations[i]
	}
	known := strings.Fields(op.selector + " " + op.options)
	for parameter := range r.query {
		if !slices.Contains(known, parameter) {
			return op, notImplemented.errorf("%.20s with ?%.80s is not implemented; see docs/s3.md for what is", r.Method, parameter)
		}
	}
	if i < 0 {
		return op, methodNotAllowed.errorf("%.20s is not an operation on this path; see docs/s3.md for those that are", r.Method)
	}
	return op, nil
}

// checkVersion accepts the one version that an object has in a bucket without versioning.
func checkVersion(id string) error {
	if id != "" && id != "null" {
		return notImplemented.errorf("objects have no versions; leave out the version id")
	}
	return nil
}

// absentFeatures are the headers, by prefix, that ask for what we would otherwise
// silently not do. The harmless values ask for what is so anyway.
var absentFeatures = []struct{ prefix, harmless string }{
	{"X-Amz-Acl", "private bucket-owner-full-control bucket-owner-read"},
	{"X-Amz-Bucket-Object-Lock-", "false False"},
	{"X-Amz-Copy-Source-Server-Side-Encryption", ""},
	{"X-Amz-Grant-", ""},
	{"X-Amz-If-Match-", ""},
	{"X-Amz-Object-Lock-", ""},
	{"X-Amz-Rename-", ""},
	{"X-Amz-Server-Side-Encryption", ""},
	{"X-Amz-Storage-Class", storageClass},
	{"X-Amz-Tagging", "COPY REPLACE"}, // with -Directive
	{"X-Amz-Website-", ""},
	{"X-Amz-Write-Offset-", ""},
}

func checkFeatures(header http.Header) error {
	for field, values := range header {
		for _, f := range absentFeatures {
			if strings.HasPrefix(field, f.prefix) && values[0] != "" && !slices.Contains(strings.Fields(f.harmless), values[0]) {
				return notImplemented.errorf("what %.80s asks for is not implemented; leave the header out", strings.ToLower(field))
			}
		}
	}
	return nil
}

// count reads a parameter that is a whole number.
func (r *request) count(parameter string, otherwise int) (int, error) {
	text := r.query.Get(parameter)
	if text == "" {
		return otherwise, nil
	}
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, invalidArgument.errorf("%s is %.80q; give a whole number", parameter, text)
	}
	return int(n), nil
}

func (r *request) partNumber() (int, error) {
	n, err := r.count("partNumber", 0)
	if err != nil || n < 1 || n > maxParts {
		return 0, invalidArgument.errorf("partNumber is %.80q; give a number from 1 to %d", r.query.Get("partNumber"), maxParts)
	}
	return n, nil
}

// noContent answers 204 if there is no error.
func (r *request) noContent(err error) error {
	if err == nil {
		r.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// setETag keeps S3's spelling, which net/http would change.
func (r *request) setETag(etag string) { r.w.Header()["ETag"] = []string{quoted(etag)} }

func quoted(etag string) string { return `"` + etag + `"` }
