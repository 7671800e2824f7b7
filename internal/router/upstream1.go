package router

import (
	"cmp"
	"errors"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// glance is how often a request that is waiting looks whether its client still is.
const glance = time.Second

// An upstream is a connection that speaks HTTP/1.1 to a replica. It is also
// the [download] of the response that is being read from it.
type upstream struct {
	replica      *replica
	conn, socket net.Conn
	in           wireReader
	out          wireWriter
	idleSince    time.Duration
	// wake is the read deadline. It is left to pass, and moved only then.
	wake    time.Duration
	writeBy lazyDeadline

	// These are reused by each request.
	wireBody
	req             *request
	resp            response
	began, timeout  time.Duration
	heard, answered bool
	persists, bare  bool
	// sentAt is 0 while the request's body is being sent, which closes pumped.
	sentAt atomic.Int64
	pumped chan struct{}
	// unsent is why that failed.
	unsent atomic.Pointer[error]
}

func (p *replica) roundTrip1(req *request) (*response, *failure) {
	if u := p.take(req); u != nil {
		// A server may close an idle connection just as it is used.
		resp, f := u.roundTrip(req)
		if f == nil || u.heard || !req.repeatable() || !closedOnUs(f.cause) {
			return resp, f
		}
	}
	u, err := p.open(req)
	if err != nil {
		return nil, req.connectFailure(err)
	}
	return u.roundTrip(req)
}

func (u *upstream) roundTrip(req *request) (*response, *failure) {
	u.req, u.began, u.timeout = req, clock(), req.timeout()
	u.heard, u.answered, u.persists, u.pumped = false, false, false, nil
	if u.wake == 0 || u.timeout != 0 && u.wake > u.began+u.timeout {
		u.wakeAt(u.began + min(glance, cmp.Or(u.timeout, glance)))
	}
	kind, err := SendFailure, u.send()
	if err == nil {
		kind, err = ReceiveFailure, u.receive()
	}
	if err == nil {
		return &u.resp, nil
	}
	if unsent := u.unsent.Load(); unsent != nil && fromSource(*unsent) {
		err = errUpload
		if req.client.gone() {
			err = errGone
		}
	} else if unsent != nil {
		kind = SendFailure
	}
	u.finish()
	return nil, &failure{kind, err}
}

func (u *upstream) send() error {
	req, w := u.req, u.out
	w.text(req.method, " ", req.target, " HTTP/1.1\r\nHost: ", req.hostFor(u.replica), "\r\n")
	w.fields(req.header)
	if req.upgrade != "" {
		w.text("Connection: Upgrade\r\nUpgrade: ", req.upgrade, "\r\n")
	} else if req.takesTrailers {
		w.text("Connection: TE\r\nTE: trailers\r\n")
	}
	switch {
	case req.length == unknownLength:
		w.text("Transfer-Encoding: chunked\r\n")
	case req.length > 0, req.method == http.MethodPost, req.method == http.MethodPut, req.method == http.MethodPatch:
		w.length(req.length)
	}
	w.text("\r\n")
	_, _ = w.Write(req.content)
	err := w.Flush()
	if err != nil || req.upload == nil {
		u.sentAt.Store(int64(u.began))
		return err
	}
	u.sentAt.Store(0)
	u.pumped = make(chan struct{})
	go u.pump()
	return nil
}

// pump sends a long body while the response is read, as that may begin at any time.
func (u *upstream) pump() {
	defer close(u.pumped)
	err := u.out.body(u.req.upload, u.req.length == unknownLength)
	u.sentAt.Store(int64(clock()))
	if err == nil {
		err = u.out.Flush()
	}
	if err != nil {
		u.unsent.Store(&err)
		if fromSource(err) {
			u.close()
		}
	}
}

// maxInterim bounds the 1xx responses before the real one. They are not passed on.
const maxInterim = 16

func (u *upstream) receive() error {
	for range maxInterim {
		text, err := u.in.lines()
		if err == nil {
			err = u.parse(text)
		}
		if err != nil || u.answered {
			return err
		}
	}
	return errors.New("too many interim responses")
}

func (u *upstream) parse(text string) error {
	line, text := cutLine(text)
	version, line, _ := strings.Cut(line, " ")
	code, reason, _ := strings.Cut(line, " ")
	status, err := strconv.Atoi(code)
	if !isHTTP1(version) || len(code) != 3 || err != nil || status < 100 || !isText(reason) {
		return errors.New("the response is not HTTP/1.1")
	}
	h, err := parseFields(text, u.resp.header[:0])
	if err != nil {
		return err
	}
	h, hop, err := splitHop(h)
	if err != nil {
		return err
	}
	u.resp = response{status: status, reason: reason, header: h, length: hop.length, body: u}
	if status == http.StatusSwitchingProtocols {
		if u.req.upgrade == "" || !listed(u.req.upgrade, hop.upgrade) {
			return errors.New("the replica switched to a protocol that was not asked for")
		}
		u.resp.switched, u.resp.upgrade, u.answered = u, hop.upgrade, true
		return nil
	} else if status < 200 {
		return nil
	}
	u.answered, u.persists = true, hop.persists(version)
	u.bare = bodiless(u.req.method, status) || hop.length == 0
	if u.bare {
		u.begin(&u.in, 0, false)
		// Some servers send the body anyway, and it would pass for the next response.
		u.persists = u.persists && (status != http.StatusNoContent || hop.length <= 0 && !hop.chunked)
		if status == http.StatusNoContent {
			u.resp.length = unknownLength
		}
		return nil
	}
	u.begin(&u.in, hop.length, hop.chunked)
	u.persists = u.persists && (hop.chunked || hop.length != unknownLength)
	return nil
}

func (u *upstream) arrived() bool { return u.in.Buffered() > 0 }
func (u *upstream) empty() bool   { return u.bare }

func (u *upstream) finish() {
	reusable := u.persists && u.ended.Load() && u.in.Buffered() == 0
	if u.pumped != nil {
		if reusable = reusable && u.sentAt.Load() != 0; !reusable {
			u.req.upload.abort()
			u.close()
		}
		<-u.pumped
	}
	u.req = nil
	if reusable && u.unsent.Load() == nil {
		u.replica.keep(u)
	} else {
		u.close()
	}
}

// close sends no TLS alert, which could block.
func (u *upstream) close() { _ = u.socket.Close() }

func (u *upstream) wakeAt(when time.Duration) {
	u.wake = when
	_ = u.conn.SetReadDeadline(time.Now().Add(when - clock()))
}

// watched is an upstream's connection, with its request's limits.
type watched struct{ u *upstream }

func (w watched) Read(p []byte) (int, error) {
	u := w.u
	for {
		n, err := u.conn.Read(p)
		if n > 0 {
			u.heard = true
			return n, nil // Any error comes again.
		} else if !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
		now := clock()
		next := now + glance
		if !u.answered && u.timeout != 0 {
			due := cmp.Or(time.Duration(u.sentAt.Load()), now) + u.timeout
			if now >= due {
				return 0, errTimeout
			}
			next = min(next, due)
		}
		if now-u.began >= glance && u.req.client.gone() {
			return 0, errGone
		}
		u.wakeAt(next)
	}
}

func (w watched) Write(p []byte) (int, error) {
	if w.u.writeBy.stale() {
		_ = w.u.conn.SetWriteDeadline(time.Now().Add(max(patience, w.u.timeout)))
	}
	return w.u.conn.Write(p)
}
