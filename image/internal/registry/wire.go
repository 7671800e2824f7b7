package registry

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"
)

// wire is the last stop of every request, redirected ones and those for tokens
// included. So this is where plain HTTP is refused, certificates are chosen
// and stalls are noticed.
type wire struct {
	endpoint     Endpoint
	stallTimeout time.Duration

	mu     sync.Mutex
	byHost map[string]*http.Transport
}

func newWire(e Endpoint) *wire {
	return &wire{endpoint: e, stallTimeout: stallTimeout, byHost: map[string]*http.Transport{}}
}

// plainHTTPError names a host that would have been contacted without TLS.
type plainHTTPError string

func (host plainHTTPError) Error() string {
	return fmt.Sprintf("%s uses plain HTTP; give it TLS, or list it in %s", string(host), insecureVariable)
}

func (w *wire) RoundTrip(req *http.Request) (*http.Response, error) {
	t, err := w.transport(req.URL.Host)
	if err == nil && req.URL.Scheme != "https" && !w.endpoint.allowsHTTP(req.URL.Host) {
		err = plainHTTPError(req.URL.Host)
	}
	if err != nil {
		if req.Body != nil {
			_ = req.Body.Close()
		}
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(req.Context())
	req = req.Clone(ctx)
	req.Header.Set("User-Agent", "yoq")
	req.Header.Del("Referer") // After a redirect, it may hold a signed URL.
	resp, err := t.RoundTrip(req)
	if err != nil {
		cancel(nil)
		return nil, err
	}
	resp.Body = watchedBody{resp.Body, w.stallTimeout, cancel}
	return resp, nil
}

func (w *wire) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: 15 * time.Second}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &watchedConn{Conn: conn, limit: w.stallTimeout}, nil
}

func (w *wire) transport(host string) (*http.Transport, error) {
	w.mu.Lock()
	defer w.mu.Unlock()

	if t, ok := w.byHost[host]; ok {
		return t, nil
	}
	config, err := tlsConfig(host, w.endpoint.Host)
	if err != nil {
		return nil, err
	}
	config.InsecureSkipVerify = w.endpoint.insecure.has(host)
	// HTTP/1.1 only: separate connections carry parallel layers faster than one.
	t := &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            w.dial,
		TLSClientConfig:        config,
		TLSHandshakeTimeout:    15 * time.Second,
		ResponseHeaderTimeout:  5 * time.Minute, // A registry may hash a whole upload before it answers.
		IdleConnTimeout:        time.Minute,
		MaxIdleConnsPerHost:    16,
		MaxResponseHeaderBytes: 1 << 20,
		DisableCompression:     true, // Digests and offsets are of the bytes as stored.
	}
	w.byHost[host] = t
	return t, nil
}

func (w *wire) closeIdle() {
	w.mu.Lock()
	defer w.mu.Unlock()

	for _, t := range w.byHost {
		t.CloseIdleConnections()
	}
}
