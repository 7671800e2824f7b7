package registry

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"yoq/internal/wait"
)

const manifestTypes = types.OCIImageIndex + ", " + types.OCIManifestSchema1 + ", " +
	types.DockerManifestList + ", " + types.DockerManifestSchema2

var errBrokeOff = errors.New("the download broke off")

// Manifest fetches a manifest or index of at most limit bytes, by tag or digest.
// It also returns the digest that the registry claims for it, if any.
func (c *Client) Manifest(ctx context.Context, reference string, limit int64) (raw []byte, claimed v1.Hash, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, 5*stallTimeout, errStalled)
	defer cancel()

	resp, err := c.do(ctx, request{
		method: http.MethodGet, url: c.url("manifests", reference),
		header: http.Header{"Accept": {string(manifestTypes)}},
	}, http.StatusOK)
	if err != nil {
		return nil, claimed, err
	}
	defer func() { _ = resp.Body.Close() }()

	if resp.ContentLength <= limit {
		if raw, err = io.ReadAll(io.LimitReader(resp.Body, limit+1)); err != nil {
			return nil, claimed, c.explain(err)
		}
	}
	if max(resp.ContentLength, int64(len(raw))) > limit {
		return nil, claimed, fmt.Errorf("manifest is larger than the limit of %d MiB", limit>>20)
	}
	claimed, _ = v1.NewHash(resp.Header.Get("Docker-Content-Digest"))
	return raw, claimed, nil
}

// Blob returns a blob's content from offset on. The first read makes the
// request, and a connection that breaks or stalls is picked up where it stopped.
func (c *Client) Blob(ctx context.Context, blob v1.Descriptor, offset int64) io.ReadCloser {
	return &download{client: c, ctx: ctx, blob: blob, offset: offset}
}

type download struct {
	client *Client
	ctx    context.Context
	blob   v1.Descriptor
	offset int64

	body     io.ReadCloser // Nil between connections.
	skip     int64         // What body repeats, if the server ignored our range.
	failures int           // Since the last progress.
}

func (d *download) Read(p []byte) (int, error) {
	for d.offset < d.blob.Size {
		n, err := d.read(p[:min(int64(len(p)), d.blob.Size-d.offset)])
		if n > 0 {
			d.offset += int64(n)
			d.failures = 0
		}
		if err == nil || n > 0 {
			return n, nil // A body repeats its error on the next read.
		}
		_ = d.Close()
		if d.ctx.Err() != nil {
			return 0, context.Cause(d.ctx)
		}
		if !d.worthRetrying(err) {
			return 0, err
		}
		if err := wait.For(d.ctx, backoff(d.failures)); err != nil {
			return 0, err
		}
		d.failures++
	}
	return 0, io.EOF
}

func (d *download) worthRetrying(err error) bool {
	if errors.Is(err, io.EOF) {
		// If it ends there again, the blob is shorter than promised. The
		// caller's digest check will say so.
		return d.failures == 0
	}
	_, unreachable := errors.AsType[*net.OpError](err) // Perhaps the registry is restarting.
	return d.failures < maxRetries && (unreachable || errors.Is(err, errBrokeOff))
}

func (d *download) read(p []byte) (int, error) {
	if d.body == nil {
		if err := d.connect(); err != nil {
			return 0, err
		}
	}
	for {
		n, err := d.body.Read(p)
		repeated := int(min(int64(n), d.skip))
		if repeated > 0 {
			d.skip -= int64(repeated)
			n = copy(p, p[repeated:n])
		}
		if err != nil && !errors.Is(err, io.EOF) {
			err = fmt.Errorf("%w: %w; pull again to resume", errBrokeOff, err)
		}
		if n > 0 || err != nil || repeated == 0 {
			return n, err
		}
	}
}

func (d *download) connect() error {
	r := request{method: http.MethodGet, url: d.client.url("blobs", d.blob.Digest.String())}
	if d.offset > 0 {
		r.header = http.Header{"Range": {fmt.Sprintf("bytes=%d-%d", d.offset, d.blob.Size-1)}}
	}
	resp, err := d.client.do(d.ctx, r, http.StatusOK, http.StatusPartialContent)
	if r.header != nil && (status(err) == http.StatusRequestedRangeNotSatisfiable || err == nil && !d.continues(resp)) {
		if err == nil {
			_ = resp.Body.Close()
		}
		r.header = nil
		resp, err = d.client.do(d.ctx, r, http.StatusOK) //nolint:bodyclose // It becomes d.body.
	}
	if err != nil {
		return err
	}
	d.body, d.skip = resp.Body, 0
	if resp.StatusCode == http.StatusOK {
		d.skip = d.offset
	}
	return nil
}

// continues reports whether a response holds the bytes we need next.
func (d *download) continues(resp *http.Response) bool {
	return resp.StatusCode == http.StatusOK ||
		strings.HasPrefix(resp.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.offset))
}

func (d *download) Close() error {
	if d.body == nil {
		return nil
	}
	err := d.body.Close()
	d.body = nil
	return err
}
