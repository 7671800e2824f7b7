package router

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// takesHTTP2 asks once, on a connection of its own, so that no request is staked on the answer.
func (p *replica) takesHTTP2(req *request) (bool, error) {
	if req.grpc() && !strings.HasPrefix(req.header.get("Content-Type"), "application/grpc-web") {
		return true, nil
	}
	if known := p.speaksHTTP2.Load(); known != nil {
		return *known, nil
	}
	conn, socket, err := p.connect(req, "h2", "http/1.1")
	if err != nil {
		return false, err
	}
	defer socket.Close()
	_ = conn.SetDeadline(time.Now().Add(milliseconds(req.route.RequestTimeoutMS)))
	var frame [frameHeaderSize]byte
	if _, err = conn.Write(appendFrame([]byte(preface), settingsFrame, 0, 0, nil)); err == nil {
		_, err = io.ReadFull(conn, frame[:])
	}
	if err != nil && !closedOnUs(err) {
		return false, err
	}
	speaks := err == nil && frame[0] == 0 && frame[3] == settingsFrame
	p.speaksHTTP2.Store(&speaks)
	return speaks, nil
}

// A sharedConn speaks HTTP/2 to a replica, whose lock guards it.
type sharedConn struct {
	*http.ClientConn
	socket  net.Conn
	streams int
	expiry  *time.Timer
}

// reserve returns a connection that has room for one more stream, or nil.
func (p *replica) reserve() *sharedConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range p.shared {
		if !p.retired.Load() && c.Reserve() == nil {
			c.streams++
			c.expiry.Stop()
			return c
		}
	}
	return nil
}

func (p *replica) share(req *request) (*sharedConn, error) {
	if c := p.reserve(); c != nil {
		return c, nil
	}
	select {
	case p.dialing <- struct{}{}:
		defer func() { <-p.dialing }()
	case <-time.After(milliseconds(req.route.ConnectTimeoutMS)):
		return nil, context.DeadlineExceeded
	}
	if c := p.reserve(); c != nil {
		return c, nil
	}
	conn, socket, err := p.connect(req, "h2")
	if err != nil {
		return nil, err
	}
	transport := &http.Transport{
		Protocols: new(http.Protocols), DisableCompression: true, MaxResponseHeaderBytes: maxHead,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 256 << 10},
		// In a wrapper, since any TLS is ours to see to.
		DialContext: func(context.Context, string, string) (net.Conn, error) { return struct{ net.Conn }{conn}, nil },
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	c := &sharedConn{socket: socket, streams: 1}
	if c.ClientConn, err = transport.NewClientConn(context.WithoutCancel(req.ctx), "http", p.Addr.String()); err != nil {
		_ = socket.Close()
		return nil, err
	}
	c.expiry = time.AfterFunc(time.Hour, func() { p.closeShared(func(other *sharedConn) bool { return other == c }) })
	c.expiry.Stop()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.shared = append(p.shared, c)
	return c, nil
}

func (p *replica) unshare(c *sharedConn, rt *route) {
	p.mu.Lock()
	if c.streams--; c.streams == 0 {
		c.expiry.Reset(milliseconds(rt.HTTP2IdleTimeoutMS))
	}
	p.mu.Unlock()
	if p.retired.Load() {
		p.closeUnshared()
	}
}

func (p *replica) closeUnshared() { p.closeShared(func(*sharedConn) bool { return true }) }

// closeShared spares those that have streams.
func (p *replica) closeShared(chosen func(*sharedConn) bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.shared = slices.DeleteFunc(p.shared, func(c *sharedConn) bool {
		if c.streams > 0 || !chosen(c) {
			return false
		}
		c.expiry.Stop()
		_ = c.socket.Close() // which ends the rest
		return true
	})
}

// A stream is one request on a [sharedConn], and then its response's [download].
type stream struct {
	req    *request
	in     *http.Response
	cancel context.CancelCauseFunc
	// answered is set by the response or by the timeout, whichever is first.
	answered atomic.Bool
	timer    atomic.Pointer[time.Timer]
	// broken is set if the request's body could not be read.
	broken  atomic.Bool
	release func()
}

func (p *replica) roundTrip2(req *request) (*response, *failure) {
	ctx, cancel := context.WithCancelCause(req.ctx)
	s := &stream{req: req, cancel: cancel}
	out, err := s.request(req.hostFor(p))
	if err != nil {
		cancel(nil)
		return nil, &failure{SendFailure, errUpload}
	}
	c, err := p.share(req)
	if err != nil {
		cancel(nil)
		return nil, req.connectFailure(err)
	}
	s.release = func() { p.unshare(c, req.route) }
	if req.upload == nil {
		s.startClock()
	}
	s.in, err = c.RoundTrip(out.WithContext(ctx)) //nolint:bodyclose // finish closes it.
	if s.answered.Swap(true) {
		err = errTimeout
	}
	var h header
	if err == nil {
		h, _, err = splitHop(headerOf(s.in.Header))
	}
	if err == nil && (s.in.StatusCode < 200 || s.in.StatusCode > 999) {
		err = errors.New("the response has no valid status")
	}
	if err != nil {
		if req.ctx.Err() != nil {
			err = errGone
		} else if s.broken.Load() && !errors.Is(err, errTimeout) {
			err = errUpload
		}
		s.finish()
		return nil, &failure{ReceiveFailure, err}
	}
	return &response{status: s.in.StatusCode, header: h, length: s.in.ContentLength, body: s}, nil
}

func (s *stream) request(host string) (*http.Request, error) {
	req := s.req
	target, err := url.ParseRequestURI(req.target)
	if err != nil {
		return nil, err
	}
	target.Scheme, target.Host = "http", host
	out := &http.Request{Method: req.method, URL: target, Header: http.Header{"User-Agent": nil}, ContentLength: req.length}
	for _, f := range req.header {
		out.Header.Add(f.name, f.value)
	}
	if req.takesTrailers {
		out.Header.Set("Te", "trailers")
	}
	if req.upload != nil {
		out.Trailer = maps.Clone(req.announced)
		out.Body = &streamBody{stream: s, trailer: out.Trailer}
	} else if req.length > 0 {
		out.Body = io.NopCloser(bytes.NewReader(req.content))
	}
	return out, nil
}

func (s *stream) startClock() {
	if timeout := s.req.timeout(); timeout != 0 {
		s.timer.Store(time.AfterFunc(timeout, func() {
			if !s.answered.Swap(true) {
				s.cancel(errTimeout)
			}
		}))
	}
}

type streamBody struct {
	*stream
	trailer http.Header
	closed  atomic.Bool
}

func (b *streamBody) Read(p []byte) (int, error) {
	n, err := b.req.upload.Read(p)
	if errors.Is(err, io.EOF) {
		b.startClock()
		clear(b.trailer)
		for _, f := range slices.DeleteFunc(b.req.upload.trailer(), forgeable) {
			b.trailer.Add(f.name, f.value)
		}
	} else if err != nil && !b.closed.Load() {
		b.broken.Store(true)
	}
	return n, err
}

func (b *streamBody) Close() error {
	b.closed.Store(true)
	b.req.upload.abort()
	return nil
}

func (s *stream) Read(p []byte) (int, error) { return s.in.Body.Read(p) }
func (s *stream) trailer() header            { return headerOf(s.in.Trailer) }
func (s *stream) arrived() bool              { return false }

func (s *stream) empty() bool {
	return bodiless(s.req.method, s.in.StatusCode) || s.in.ContentLength == 0 && len(s.in.Trailer) == 0
}

func (s *stream) finish() {
	if timer := s.timer.Load(); timer != nil {
		timer.Stop()
	}
	if s.in != nil {
		_ = s.in.Body.Close()
	}
	s.cancel(nil)
	s.release()
}
