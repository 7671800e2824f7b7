package s3

import (
	"io"
	"strings"
)

func (r *request) listBuckets() error {
	limit, err := r.count("max-buckets", 0)
	if err != nil {
		return err
	}
	all, err := r.store.buckets()
	if err != nil {
		return err
	}
	var result struct {
		Owner             owner
		Buckets           struct{ Bucket []bucket }
		ContinuationToken string `xml:",omitempty"`
		Prefix            string `xml:",omitempty"`
	}
	result.Owner, result.Prefix = theOwner, r.query.Get("prefix")
	listed := &result.Buckets.Bucket
	for _, b := range all {
		if !strings.HasPrefix(b.Name, result.Prefix) || b.Name < r.query.Get("continuation-token") {
			continue
		}
		if limit > 0 && len(*listed) == limit {
			result.ContinuationToken = b.Name
			break
		}
		*listed = append(*listed, b)
	}
	return reply(r, "ListAllMyBucketsResult", result)
}

// createBucket passes over the body, which names a region: we are in all of them.
func (r *request) createBucket() error {
	body, err := r.payload()
	if err != nil {
		return err
	}
	if _, err := io.Copy(io.Discard, io.LimitReader(body, maxXMLBytes)); err != nil {
		return err
	}
	return r.store.createBucket(r.bucket)
}

func (r *request) deleteBucket() error { return r.noContent(r.store.deleteBucket(r.bucket)) }

func (r *request) headBucket() error { return requireBucket(r.store.db, r.bucket) }

// An empty location is us-east-1.
func (r *request) getLocation() error { return r.replyEmpty("LocationConstraint") }

// An empty configuration says that versioning has never been on.
func (r *request) getVersioning() error { return r.replyEmpty("VersioningConfiguration") }

func (r *request) replyEmpty(root string) error {
	if err := requireBucket(r.store.db, r.bucket); err != nil {
		return err
	}
	return reply(r, root, struct{}{})
}
