package router

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// serveHTTP2 reads the connection through in, which starts with the client's preface.
func (r *Router) serveHTTP2(conn *connection, in io.Reader) {
	// The last route that was used says how long the connection may be idle.
	var idleLimit atomic.Int64
	idleLimit.Store(int64(patience))
	server := &http.Server{
		Protocols: new(http.Protocols),
		// One stream that a replica does not read must leave room for the others.
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 256 << 10, MaxReceiveBufferPerConnection: 4<<20 - 1},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) {
			req, err := newRequest2(client2{w, in, r.bodyPatience}, conn.origin)
			if err == nil {
				err = r.serve(req)
			}
			if req.route != nil {
				idleLimit.Store(int64(milliseconds(req.route.HTTP2IdleTimeoutMS)))
			}
			if err != nil {
				panic(http.ErrAbortHandler) // It resets the stream.
			}
		}),
	}
	server.Protocols.SetUnencryptedHTTP2(true) // TLS is already undone.
	expiry := time.AfterFunc(patience, func() { _ = server.Shutdown(r.closed) })
	defer expiry.Stop()
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		expiry.Stop()
		if state == http.StateIdle || state == http.StateNew {
			expiry.Reset(time.Duration(idleLimit.Load()))
		}
	}
	r.serveWith(server, conn, in)
}

// serveWith gives a connection to a server of its own, so that it can be shut down alone.
func (r *Router) serveWith(server *http.Server, conn *connection, in io.Reader) {
	conn.forgetDeadlines()
	server.ReadHeaderTimeout, server.MaxHeaderBytes = patience, maxHead
	server.ErrorLog = slog.NewLogLogger(r.log.Handler(), slog.LevelDebug)
	lent := &lentConn{connection: conn, in: in, closed: make(chan struct{})}
	stop := context.AfterFunc(r.dismissing, func() { _ = server.Shutdown(r.closed) })
	defer stop()
	only := &onlyListener{conn: lent}
	_ = server.Serve(only) // It ends at the second Accept, while the connection is still served.
	if only.taken {
		<-lent.closed
	}
}

type lentConn struct {
	*connection
	in     io.Reader
	once   sync.Once
	closed chan struct{}
}

func (c *lentConn) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *lentConn) Close() error {
	defer c.once.Do(func() { close(c.closed) })
	return c.connection.Close()
}

type onlyListener struct {
	conn  net.Conn
	taken bool
}

func (l *onlyListener) Accept() (net.Conn, error) {
	if l.taken {
		return nil, net.ErrClosed
	}
	l.taken = true
	return l.conn, nil
}

func (l *onlyListener) Close() error   { return nil }
func (l *onlyListener) Addr() net.Addr { return l.conn.LocalAddr() }

// client2 is one stream of HTTP/2.
type client2 struct {
	w  http.ResponseWriter
	in *http.Request
	// patience is for each part of the request's body and of the response's. With 0 there is no limit.
	patience time.Duration
}

func newRequest2(c client2, from origin) (*request, error) {
	in := c.in
	h, hop, err := splitHop(headerOf(in.Header))
	req := &request{
		method: in.Method, target: in.RequestURI, host: in.Host, header: h, takesTrailers: hop.te != "",
		announced: in.Trailer, h2: true, length: in.ContentLength, origin: from, ctx: in.Context(),
	}
	if len(in.Trailer) > 0 {
		req.length = unknownLength
	}
	if req.grpc() { // Its streams may be silent.
		c.patience = 0
	}
	req.client = c
	if req.length != 0 {
		req.upload = c
	}
	return req, err
}

func headerOf(m http.Header) header {
	h := make(header, 0, len(m)+8)
	for _, name := range slices.Sorted(maps.Keys(m)) {
		for _, value := range m[name] {
			h = append(h, field{name, value})
		}
	}
	return h
}

func (c client2) Read(p []byte) (int, error) {
	if c.patience != 0 {
		defer time.AfterFunc(c.patience, c.abort).Stop()
	}
	return c.in.Body.Read(p)
}

func (c client2) trailer() header { return headerOf(c.in.Trailer) }
func (c client2) abort()          { _ = c.in.Body.Close() }
func (c client2) proceed()        {} // The first Read says so.
func (c client2) gone() bool      { return c.in.Context().Err() != nil }

// writeBy has the stream reset at deadline. The connection's own deadline does
// not see a client that reads its socket but gives a stream no room.
func (c client2) writeBy(deadline time.Time) {
	if c.patience != 0 {
		_ = http.NewResponseController(c.w).SetWriteDeadline(deadline)
	}
}

func (c client2) respond(resp *response) error {
	out := c.w.Header()
	out["Content-Type"] = nil // or one would be guessed
	for _, f := range resp.header {
		out.Add(f.name, f.value)
	}
	if resp.length != unknownLength {
		out.Set("Content-Length", strconv.FormatInt(resp.length, 10))
	}
	c.w.WriteHeader(resp.status)
	if resp.body.empty() { // Unflushed, the header ends the stream, as gRPC's errors must.
		return nil
	}
	buffer := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buffer)
	for flush := !resp.body.arrived(); ; flush = true {
		if flush {
			c.w.(http.Flusher).Flush()
			c.writeBy(time.Time{}) // The wait for the replica is not the client's fault.
		}
		n, err := resp.body.Read(buffer[:])
		c.writeBy(time.Now().Add(c.patience)) // The last also covers what is sent after the handler returns.
		if _, err := c.w.Write(buffer[:n]); err != nil {
			return err
		}
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return sourceError{err}
		}
	}
	for _, f := range resp.body.trailer() {
		out.Add(http.TrailerPrefix+f.name, f.value)
	}
	return nil
}
