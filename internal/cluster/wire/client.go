package wire

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"yoq/image"
	"yoq/internal/cluster/trust"
	"yoq/internal/wait"
)

// NotLeader is the error of a server that has done nothing, as it does not lead, and NoLeader that of a client that has met only such.
const (
	NotLeader = "not leader"
	NoLeader  = "no leader answers; a majority of the servers must be up, and `yoq cluster status` lists them"
)

// A Refusal is an answer other than 200.
type Refusal struct {
	Status  int    `json:"-"`
	Message string `json:"error"`
	Leader  string `json:"leader,omitempty"`
}

func (r *Refusal) Error() string { return r.Message }

// StatusOf returns that of a [Refusal], or 0.
func StatusOf(err error) int {
	if r, refused := errors.AsType[*Refusal](err); refused {
		return r.Status
	}
	return 0
}

// Unsure reports whether a request that failed may have had its effect.
func Unsure(err error) bool {
	if r, refused := errors.AsType[*Refusal](err); refused {
		return r.Status == http.StatusServiceUnavailable
	}
	return err != nil && !unsent(err)
}

func unsent(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial"
}

// Client calls an API, and finds the leader if there are several servers. It is safe for concurrent use.
type Client struct {
	// Header goes with each request.
	Header http.Header
	// Patience is how long it looks for a leader.
	Patience time.Duration
	// Plain lets it speak plain HTTP to loopback, as `yoq serve` needs.
	Plain bool
	http  *http.Client

	mu      sync.Mutex
	servers []string // The first is tried first.
}

// NewClient sends the token only to a server that has the identity.
func NewClient(token string, identity trust.Identity, servers ...string) *Client {
	transport := newWatcher(Transport(identity), quiet)
	return &Client{Header: http.Header{"Authorization": {"Bearer " + token}}, servers: servers, http: &http.Client{Transport: transport}}
}

// quiet is longer than the usual time between heartbeats, so those spare an agent any probe.
const quiet = 6 * time.Second

// Transport reaches only holders of the identity by https, and uses no proxy.
func Transport(identity trust.Identity) *http.Transport {
	return &http.Transport{
		DialTLSContext:  func(ctx context.Context, _, addr string) (net.Conn, error) { return identity.Dial(ctx, addr) },
		IdleConnTimeout: time.Minute, MaxIdleConnsPerHost: 8,
	}
}

// With returns a client of one server, which shares c's connections.
func (c *Client) With(token, server string) *Client {
	return &Client{Header: http.Header{"Authorization": {"Bearer " + token}}, servers: []string{server}, http: c.http}
}

// WithPort adds a port to a host that has none.
func WithPort(host string, port uint16) string {
	if _, _, err := net.SplitHostPort(host); err == nil {
		return host
	}
	return net.JoinHostPort(strings.Trim(host, "[]"), fmt.Sprint(port))
}

// Learn adds servers.
func (c *Client) Learn(servers ...string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, server := range servers {
		if server != "" && !slices.Contains(c.servers, server) {
			c.servers = append(c.servers, server)
		}
	}
}

func (c *Client) first() (server string, of int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.servers[0], len(c.servers)
}

// pass puts a server last, and any hint first.
func (c *Client) pass(server, hint string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.servers = append(slices.DeleteFunc(c.servers, func(s string) bool { return s == server || s == hint }), server)
	if hint != "" && hint != server {
		c.servers = slices.Insert(c.servers, 0, hint)
	}
}

// hintsLag is how long servers may still name a leader that we have found dead.
const hintsLag = 2 * time.Second

// Open returns the body of a 200. It repeats a write only if that is sure not to have had its effect.
func (c *Client) Open(ctx context.Context, method, path string, body *io.SectionReader) (io.ReadCloser, error) {
	answered, unreached := false, map[string]time.Time{}
	for began, tries := time.Now(), 1; ; tries++ {
		server, of := c.first()
		if answered && time.Since(unreached[server]) < hintsLag {
			c.pass(server, "")
			server, _ = c.first()
		}
		answer, err := c.once(ctx, server, method, path, body)
		refusal, refused := errors.AsType[*Refusal](err)
		if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) { // or the next try would wait for it too
			c.pass(server, "")
		}
		if err == nil || ctx.Err() != nil || refused && refusal.Message != NotLeader && !Unsure(err) {
			return answer, err
		}
		if refused {
			answered = true
			c.pass(server, refusal.Leader)
		} else {
			unreached[server] = time.Now()
			c.pass(server, "")
		}
		switch exhausted := tries > of && time.Since(began) > c.Patience; {
		case Unsure(err) && (method != http.MethodGet || exhausted), !answered && tries >= of:
			return nil, err
		case exhausted:
			return nil, &Refusal{Status: http.StatusBadRequest, Message: NoLeader}
		case tries > 1:
			if err := wait.For(ctx, 100*time.Millisecond); err != nil {
				return nil, err
			}
		}
	}
}

func (c *Client) once(ctx context.Context, server, method, path string, body *io.SectionReader) (io.ReadCloser, error) {
	host, _, _ := net.SplitHostPort(server)
	scheme := "https://"
	if addr, _ := netip.ParseAddr(host); c.Plain && (addr.IsLoopback() || host == "localhost") {
		scheme = "http://"
	}
	request, err := http.NewRequestWithContext(ctx, method, scheme+server+path, nil)
	if err != nil {
		return nil, err
	}
	request.Header = c.Header.Clone()
	if body != nil && body.Size() > 0 {
		request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(io.NewSectionReader(body, 0, body.Size())), nil }
		request.Body, _ = request.GetBody()
		request.ContentLength = body.Size()
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("server %s: %w", server, cmp.Or(errors.Unwrap(err), err))
	} else if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	refusal := &Refusal{Status: response.StatusCode}
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("server %s answers %s", server, response.Status)
	}
	return nil, refusal
}

// Nothing is a body that is not sent, or an answer that is not wanted.
type Nothing struct{}

// Call sends a JSON document and reads one.
func Call[Out, In any](ctx context.Context, c *Client, method, path string, in In) (out Out, _ error) {
	text, err := json.Marshal(in)
	if err != nil {
		return out, err
	} else if string(text) == "{}" {
		text = nil
	}
	return Upload[Out](ctx, c, method, path, text)
}

// Upload sends bytes as they are, and reads a JSON document.
func Upload[Out any](ctx context.Context, c *Client, method, path string, text []byte) (out Out, _ error) {
	body, err := c.Open(ctx, method, path, io.NewSectionReader(bytes.NewReader(text), 0, int64(len(text))))
	if err != nil {
		return out, err
	}
	defer body.Close()
	if text, err = io.ReadAll(body); err == nil {
		err = json.Unmarshal(text, &out)
	}
	return out, err
}

// Get reads a JSON document.
func Get[Out any](ctx context.Context, c *Client, path string) (Out, error) {
	return Call[Out](ctx, c, http.MethodGet, path, Nothing{})
}

// Send is [Call] for an answer that says only that all went well.
func Send[In any](ctx context.Context, c *Client, method, path string, in In) error {
	_, err := Call[Nothing](ctx, c, method, path, in)
	return err
}

// BlobPath is that of a blob in the API.
func BlobPath(blob image.Digest) string { return "/cluster/blobs/" + blob.String() }

// Blob is the cluster's [image.Blobs].
func (c *Client) Blob(ctx context.Context, blob image.Digest) (io.ReadCloser, error) {
	return c.Open(ctx, http.MethodGet, BlobPath(blob), nil)
}

// Offer sends a blob unless the server has it, and reports whether it did.
func (c *Client) Offer(ctx context.Context, blob image.Digest, content *os.File) (sent bool, err error) {
	info, err := content.Stat()
	if err != nil {
		return false, err
	}
	answer, err := c.Open(ctx, http.MethodHead, BlobPath(blob), nil)
	sent = StatusOf(err) == http.StatusNotFound
	if sent {
		answer, err = c.Open(ctx, http.MethodPut, BlobPath(blob), io.NewSectionReader(content, 0, info.Size()))
	}
	if err != nil {
		return false, err
	}
	return sent, answer.Close()
}
