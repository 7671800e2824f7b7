// Package registry speaks the OCI distribution protocol.
//
// It takes the handshake, token exchange and error format from
// go-containerregistry, and adds what a long transfer needs: back-off, renewed
// tokens for requests with a body, and downloads that resume. Credentials go
// only to the registry's own origin and to the token service it names. It
// verifies no content; that is the caller's job.
package registry

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"
)

// DockerHub is the name of the default registry.
const DockerHub = "docker.io"

// dockerHubAPI is the host that answers for [DockerHub].
const dockerHubAPI = "registry-1.docker.io"

// Access is what a client asks to be allowed.
type Access string

// The kinds of [Access].
const (
	Pull Access = "pull"
	Push Access = "pull,push"
)

// A Client talks to one repository. It is safe for concurrent use.
type Client struct {
	host string // As the user calls it.
	repo string
	base url.URL // Up to and including "/v2".
	auth *authTransport
	wire *wire
}

// Connect greets an endpoint and prepares to use a repository there, with the
// credentials that the user has stored for it.
func Connect(ctx context.Context, e Endpoint, repo string, access Access) (*Client, error) {
	c, err := connect(ctx, e, func() (authn.AuthConfig, error) { return storedCredentials(e.Host) })
	if err != nil {
		return nil, err
	}
	c.repo = repo
	if e.prefix != "" {
		c.repo = e.prefix + "/" + repo
	}
	c.auth.addScope(c.repo, access)
	return c, nil
}

const pingTimeout = 2 * time.Minute

func connect(ctx context.Context, e Endpoint, credentials func() (authn.AuthConfig, error)) (*Client, error) {
	c := &Client{host: e.Host, wire: newWire(e), base: url.URL{Scheme: "https", Host: e.Host, Path: "/v2"}}
	if e.Host == DockerHub {
		c.base.Host = dockerHubAPI
	}
	var opts []name.Option
	if e.allowsHTTP(e.Host) {
		opts = append(opts, name.Insecure)
	}
	reg, err := name.NewRegistry(c.base.Host, opts...)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()

	next := retryTransport{c.wire}
	challenge, err := transport.Ping(ctx, reg, next)
	if err != nil {
		c.Close()
		return nil, c.explain(err)
	}
	if challenge.Insecure && e.allowsHTTP(e.Host) {
		c.base.Scheme = "http"
	}
	c.auth = &authTransport{next: next, origin: c.base, registry: reg, private: e.private(), challenge: challenge, credentials: credentials}
	return c, nil
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.wire.closeIdle() }

func (c *Client) url(elem ...string) *url.URL {
	return c.base.JoinPath(slices.Insert(elem, 0, c.repo)...)
}

// A request is a call to the registry. Its body can be produced again for a retry.
type request struct {
	method string
	url    *url.URL
	header http.Header
	body   func() io.Reader
	size   int64
}

// do returns the response if it has one of the wanted status codes.
func (c *Client) do(ctx context.Context, r request, want ...int) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, r.method, r.url.String(), nil)
	if err != nil {
		return nil, err
	}
	if r.header != nil {
		req.Header = r.header
	}
	if r.size > 0 {
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(r.body()), nil }
		req.Body, req.ContentLength = io.NopCloser(r.body()), r.size
	}
	resp, err := (&http.Client{Transport: c.auth}).Do(req)
	if err != nil {
		return nil, c.explain(err)
	}
	if slices.Contains(want, resp.StatusCode) {
		return resp, nil
	}
	defer discard(resp)
	return nil, c.explain(fmt.Errorf("%s: %w", resp.Status, transport.CheckError(resp)))
}

// A reply is what matters of a response that has no content.
type reply struct {
	status   int
	location *url.URL // Nil if none was given.
}

// call is [Client.do] for such a response.
func (c *Client) call(ctx context.Context, r request, want ...int) (reply, error) {
	resp, err := c.do(ctx, r, want...)
	if err != nil {
		return reply{}, err
	}
	defer discard(resp)

	location, _ := resp.Location()
	return reply{resp.StatusCode, location}, nil
}

// discard reads a short body to its end, so that the connection is reused.
func discard(resp *http.Response) {
	_, _ = io.CopyN(io.Discard, resp.Body, 4<<10)
	_ = resp.Body.Close()
}

// replay copies a request so that it can be sent again.
func replay(req *http.Request) (again *http.Request, err error) {
	again = req.Clone(req.Context())
	if req.GetBody != nil {
		again.Body, err = req.GetBody()
	}
	return again, err
}
