package registry

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// PutBlob makes sure that the repository has a blob, and reports whether its
// content had to be sent. If from is not empty, it is another repository of the
// registry that may have the blob. Each call of content starts it afresh.
func (c *Client) PutBlob(ctx context.Context, blob v1.Descriptor, from string, content func() io.Reader) (sent bool, err error) {
	head := request{method: http.MethodHead, url: c.url("blobs", blob.Digest.String())}
	// A refusal is left for the upload to report: an answer to HEAD gives no reason.
	resp, err := c.call(ctx, head, http.StatusOK, http.StatusNotFound, http.StatusUnauthorized, http.StatusForbidden)
	if err != nil || resp.status == http.StatusOK {
		return false, err
	}
	for retry := 0; ; retry++ {
		location, err := c.startUpload(ctx, blob.Digest, from)
		if err != nil || location == nil {
			return false, err
		}
		query := location.Query()
		query.Set("digest", blob.Digest.String())
		location.RawQuery = query.Encode()
		_, err = c.call(ctx, request{
			method: http.MethodPut, url: location, body: content, size: blob.Size,
			header: http.Header{"Content-Type": {"application/octet-stream"}},
		}, http.StatusCreated, http.StatusNoContent, http.StatusOK)

		// An attempt that broke off may have spoilt the upload for its retry.
		code := status(err)
		spoilt := code == http.StatusNotFound || code == http.StatusBadRequest || code == http.StatusRequestedRangeNotSatisfiable
		if !spoilt || retry == 2 {
			return true, err
		}
	}
}

// startUpload returns where to send a blob, or nil if it could be mounted.
func (c *Client) startUpload(ctx context.Context, digest v1.Hash, from string) (*url.URL, error) {
	post := request{method: http.MethodPost, url: c.url("blobs", "uploads/")}
	mount := from != "" && from != c.repo
	if mount {
		c.auth.addScope(from, Pull)
		post.url.RawQuery = url.Values{"mount": {digest.String()}, "from": {from}}.Encode()
	}
	resp, err := c.call(ctx, post, http.StatusAccepted, http.StatusCreated)
	switch {
	case mount && status(err) != 0: // We may not read the other repository.
		c.auth.dropScope(from, Pull)
		return c.startUpload(ctx, digest, "")
	case err != nil:
		return nil, err
	case mount && resp.status == http.StatusCreated:
		return nil, nil
	case resp.location == nil:
		return nil, fmt.Errorf("%s did not say where to upload; is it a registry?", c.host)
	}
	return resp.location, nil
}

// PutManifest stores a manifest under a tag or its digest.
func (c *Client) PutManifest(ctx context.Context, reference string, mediaType types.MediaType, raw []byte) error {
	_, err := c.call(ctx, request{
		method: http.MethodPut, url: c.url("manifests", reference),
		header: http.Header{"Content-Type": {string(mediaType)}},
		body:   func() io.Reader { return bytes.NewReader(raw) }, size: int64(len(raw)),
	}, http.StatusCreated, http.StatusOK, http.StatusAccepted)
	return err
}
