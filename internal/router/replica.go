package router

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// logEvery keeps a failing replica from filling the log.
	logEvery = 10 * time.Second
	// clearFor is how long a replica that turned TLS down is not asked again.
	clearFor = time.Minute
)

var errRetired = errors.New("the replica has been taken out")

type replica struct {
	Replica
	service *service
	breaker breaker
	retired atomic.Bool

	loggedAt, clearUntil atomic.Int64
	// speaksHTTP2 is nil until a client of HTTP/2 has made us ask.
	speaksHTTP2 atomic.Pointer[bool]
	// dialing is held while a connection for HTTP/2 is made, which others can then share.
	dialing chan struct{}

	mu       sync.Mutex
	idle     []*upstream // the longest idle first
	sweeping bool
	shared   []*sharedConn
}

func (p *replica) retire() {
	p.retired.Store(true)
	p.closeIdle(clock())
	p.closeUnshared()
}

// roundTrip speaks HTTP/2 if both the client and the replica do.
func (p *replica) roundTrip(req *request) (*response, *failure) {
	if req.h2 {
		switch speaks, err := p.takesHTTP2(req); {
		case err != nil:
			return nil, req.connectFailure(err)
		case speaks:
			return p.roundTrip2(req)
		}
	}
	return p.roundTrip1(req)
}

func (req *request) connectFailure(err error) *failure {
	if req.ctx.Err() != nil {
		err = errGone
	}
	return &failure{ConnectFailure, err}
}

// judge takes a response's status, or else why there was none.
func (p *replica) judge(rt *route, status int, err error) {
	r := p.service.router
	if p.breaker.record(rt, status) {
		r.totals.trips.Add(1)
	}
	if err == nil {
		return
	}
	if now, last := clock(), p.loggedAt.Load(); (last == 0 || now-time.Duration(last) > logEvery) && p.loggedAt.CompareAndSwap(last, int64(now)) {
		r.log.Warn("a replica failed a request", "service", p.service.name, "address", p.Addr, "error", err)
	}
}

// connect returns a connection, and the socket beneath it.
func (p *replica) connect(req *request, protocols ...string) (conn, socket net.Conn, err error) {
	r := p.service.router
	ctx, cancel := context.WithTimeout(req.ctx, milliseconds(req.route.ConnectTimeoutMS))
	defer cancel()
	if socket, err = r.dial(ctx, p.Addr); err != nil {
		return nil, nil, err
	}
	if p.retired.Load() {
		_ = socket.Close()
		return nil, nil, errRetired
	}
	if p.Peer != "require" && (p.Peer != "warn" || clock() < time.Duration(p.clearUntil.Load())) {
		return socket, socket, nil
	}
	config := r.certs.ClientConfig(p.service.name)
	config.NextProtos = protocols
	secure := tls.Client(socket, config)
	if err = secure.HandshakeContext(ctx); err == nil {
		return secure, socket, nil
	}
	_ = socket.Close()
	if p.Peer == "require" || !knowsNoTLS(err) || req.ctx.Err() != nil {
		return nil, nil, fmt.Errorf("mutual TLS: %w", err)
	}
	if p.clearUntil.Swap(int64(clock()+clearFor)) == 0 {
		r.log.Warn(`a replica does not speak TLS, and tls.peer is "warn": its requests go in the clear`, "service", p.service.name, "address", p.Addr)
	}
	return p.connect(req)
}

// knowsNoTLS is false of a server that speaks it and cannot prove who it is.
func knowsNoTLS(err error) bool {
	_, garbled := errors.AsType[tls.RecordHeaderError](err)
	return garbled || closedOnUs(err) || errors.Is(err, context.DeadlineExceeded)
}

func closedOnUs(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, unix.ECONNRESET) || errors.Is(err, unix.EPIPE)
}
