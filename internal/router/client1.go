package router

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// patience is how long a client has for a request's head, with the idle
	// time before that, and for each part of a body in either direction.
	patience = time.Minute
	// lingering lets a client that is still sending read its response before the reset.
	lingering = time.Second
)

// client1 is a connection that speaks HTTP/1.
type client1 struct {
	router *Router
	conn   *connection
	in     wireReader
	out    wireWriter
	// state lets an idle connection be closed, and never one with a request.
	state atomic.Int32

	// These are reused by each request.
	req               request
	upload            upload1
	old               bool // It speaks HTTP/1.0.
	persists, expects bool
}

const (
	idle int32 = iota
	busy
	dismissed
)

func (r *Router) serveHTTP1(conn *connection) {
	c := &client1{router: r, conn: conn, in: wireReader{Reader: bufio.NewReader(conn)}, out: wireWriter{bufio.NewWriter(conn)}}
	c.upload.conn = conn
	stop := context.AfterFunc(r.dismissing, func() {
		if c.state.CompareAndSwap(idle, dismissed) {
			_ = conn.Close()
		}
	})
	defer stop()
	for first := true; ; first = false {
		conn.awaitRead()
		if _, err := c.in.Peek(1); err != nil || !c.state.CompareAndSwap(idle, busy) {
			return
		}
		if !c.serve(first && !conn.secure) {
			return
		}
		c.state.Store(idle)
		if r.dismissing.reached() {
			return
		}
	}
}

// serve handles one request, and reports whether there may be another.
func (c *client1) serve(maySwitch bool) bool {
	c.req = request{header: c.req.header[:0], origin: c.conn.origin, client: c, ctx: c.router.closed}
	text, err := c.in.lines()
	if err == nil && text == "" { // Some clients send an empty line after a body.
		text, err = c.in.lines()
	}
	if maySwitch && text == prefaceLine {
		c.router.serveHTTP2(c.conn, io.MultiReader(strings.NewReader(prefaceLine+"\r\n"), c.in))
		return false
	}
	var hop hop
	if err == nil {
		hop, err = c.parse(text)
	}
	if err != nil {
		if m, ok := errors.AsType[*malformed](err); ok {
			c.persists = false
			c.router.totals.requests.Add(1)
			_ = c.router.refuse(&c.req, nil, m.status, m.why) // The connection ends either way.
			c.linger()
		}
		return false
	}
	if !c.conn.secure && c.upgradeToHTTP2(hop) {
		return false
	}
	err = c.router.serve(&c.req)
	if !c.upload.ended.Load() {
		c.linger()
		return false
	}
	if err != nil && c.old { // Only a reset tells it that a body was cut short.
		_ = c.conn.socket.SetLinger(0)
	}
	return err == nil && c.persists
}

func (c *client1) parse(text string) (hop hop, err error) {
	req := &c.req
	line, text := cutLine(text)
	var version string
	req.method, line, _ = strings.Cut(line, " ")
	req.target, version, _ = strings.Cut(line, " ")
	if !isHTTP1(version) {
		return hop, bad("this is not an HTTP/1.1 request")
	}
	if req.header, err = parseFields(text, req.header); err != nil {
		return hop, err
	}
	if req.header, hop, err = splitHop(req.header); err != nil {
		return hop, err
	}
	c.old = version == "HTTP/1.0"
	c.persists = hop.persists(version)
	c.expects = hop.expect != ""
	switch {
	case hop.hosts > 1 || hop.hosts == 0 && !c.old:
		return hop, bad("a request needs one Host")
	case c.old && hop.chunked:
		return hop, bad("HTTP/1.0 has no Transfer-Encoding")
	case c.expects && !sameName(hop.expect, "100-continue"):
		return hop, &malformed{http.StatusExpectationFailed, "the only Expect is 100-continue"}
	}
	req.host = hop.host
	req.takesTrailers = hop.te != "" && listed(hop.te, "trailers")
	if !strings.HasPrefix(req.target, "/") {
		req.host, req.target = splitURL(req.host, req.target)
	}
	// A replica that switched to HTTP/2 could be asked anything, past all routes.
	if hop.upgrade != "" && !c.old && listed(hop.connection, "upgrade") && !strings.Contains(strings.ToLower(hop.upgrade), "h2") {
		req.upgrade = hop.upgrade
	}
	req.length = max(hop.length, 0)
	if hop.chunked {
		req.length = unknownLength
	}
	c.upload.begin(&c.in, req.length, hop.chunked)
	if req.length != 0 {
		c.upload.aborted.Store(false)
		req.upload, req.upgrade = &c.upload, ""
	}
	return hop, nil
}

// splitURL is for a target like http://host/path, whose host counts.
func splitURL(host, target string) (string, string) {
	scheme, rest, found := strings.Cut(target, "://")
	if !found || !sameName(scheme, "http") && !sameName(scheme, "https") {
		return host, target
	}
	end := strings.IndexAny(rest+"/", "/?")
	return rest[:end], "/" + strings.TrimPrefix(rest[end:], "/")
}

func (c *client1) proceed() {
	if c.expects && !c.old {
		c.out.text("HTTP/1.1 100 Continue\r\n\r\n")
		_ = c.out.Flush() // Reading will fail too.
	}
}

func (c *client1) gone() bool { return c.router.closed.reached() || hungUp(c.conn.socket) }

func (c *client1) respond(resp *response) error {
	w := c.out
	w.text("HTTP/1.1 ")
	w.number(int64(resp.status), 10)
	w.text(" ", resp.reason, "\r\n")
	w.fields(resp.header)
	if resp.switched != nil {
		c.persists = false
		w.text("Connection: Upgrade\r\nUpgrade: ", resp.upgrade, "\r\n\r\n")
		err := w.Flush()
		if err == nil {
			c.tunnel(resp.switched)
		}
		return err
	}
	empty, chunked := resp.body.empty(), false
	switch {
	case resp.length != unknownLength:
		w.length(resp.length)
	case empty:
	case c.old:
		c.persists = false
	default:
		chunked = true
		w.text("Transfer-Encoding: chunked\r\n")
	}
	c.persists = c.persists && c.upload.ended.Load() && !c.router.leaving.reached()
	if !c.persists {
		w.text("Connection: close\r\n")
	} else if c.old {
		w.text("Connection: keep-alive\r\n")
	}
	w.text("\r\n")
	var err error
	if !empty && !resp.body.arrived() {
		err = w.Flush()
	}
	if !empty && err == nil {
		err = w.body(resp.body, chunked)
	}
	return errors.Join(err, w.Flush())
}

// tunnel has no time limit until the client has stopped sending.
func (c *client1) tunnel(u *upstream) {
	c.conn.forgetDeadlines()
	_ = u.conn.SetDeadline(time.Time{})
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		if _, err := io.Copy(u.conn, c.in.Reader); err != nil || closeWrite(u.conn) != nil {
			_ = u.conn.Close()
		}
		_ = u.conn.SetReadDeadline(time.Now().Add(patience))
	}()
	early, _ := u.in.Peek(u.in.Buffered())
	if _, err := c.conn.Conn.Write(early); err == nil {
		_, _ = io.Copy(c.conn.Conn, u.conn) // Either side may end it as it likes.
	}
	_ = closeWrite(c.conn.Conn)
	_ = c.conn.SetReadDeadline(time.Now().Add(lingering))
	_ = u.conn.SetWriteDeadline(time.Now().Add(lingering))
	<-sent
}

func (c *client1) linger() {
	_ = closeWrite(c.conn.Conn)
	_ = c.conn.SetReadDeadline(time.Now().Add(lingering))
	_, _ = io.Copy(io.Discard, c.conn.Conn)
}

type upload1 struct {
	wireBody
	conn    *connection
	aborted atomic.Bool
}

func (u *upload1) Read(p []byte) (int, error) {
	// In this order, or a new deadline could undo an abort.
	u.conn.awaitRead()
	if u.aborted.Load() {
		return 0, os.ErrDeadlineExceeded
	}
	return u.wireBody.Read(p)
}

func (u *upload1) abort() {
	if !u.ended.Load() {
		u.aborted.Store(true)
		u.conn.interrupt()
	}
}
