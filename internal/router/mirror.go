package router

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
)

// A copy that would exceed these is dropped, and counted as a failure.
const (
	maxMirrors  = 128
	maxMirrored = 256 << 10
)

// mirror sends a copy of a request once its body is known. The request never
// waits for that. done is to be called when the request is over.
func (r *Router) mirror(req *request) (done func()) {
	b := req.route.mirror
	drop := func() {
		b.counts.requests.Add(1)
		b.counts.failures.Add(1)
	}
	select {
	case r.mirrors <- struct{}{}:
	default:
		drop()
		return func() {}
	}
	twin := *req
	twin.header, twin.upload, twin.announced = slices.Clone(req.header), nil, nil
	if req.upload == nil {
		go r.sendCopy(&twin)
		return func() {}
	}
	rec := &recorder{upload: req.upload, settle: func(content []byte, whole bool) {
		if !whole {
			drop()
			<-r.mirrors
			return
		}
		twin.content, twin.length = content, int64(len(content))
		go r.sendCopy(&twin)
	}}
	req.upload = rec
	return rec.giveUp
}

func (r *Router) sendCopy(req *request) {
	defer func() { <-r.mirrors }()
	rt := req.route
	// Its own time limit comes first, and says more.
	ctx, cancel := context.WithTimeout(r.closed, 2*milliseconds(rt.ConnectTimeoutMS)+milliseconds(rt.RequestTimeoutMS))
	defer cancel()
	req.ctx, req.client = ctx, nobody{ctx}
	switch resp, _, f := rt.mirror.try(req, nil); {
	case f == nil:
		_, _ = io.CopyN(io.Discard, resp.body, maxMirrored) // so that the connection can be kept
		resp.body.finish()
	case f.byClient():
		rt.mirror.counts.failures.Add(1)
	}
}

// nobody is a copy's client.
type nobody struct{ ctx context.Context }

func (nobody) proceed()                {}
func (nobody) respond(*response) error { return nil }
func (n nobody) gone() bool            { return n.ctx.Err() != nil }

// A recorder keeps what is read of a body, and settles once.
type recorder struct {
	upload
	content []byte
	settled sync.Once
	settle  func(content []byte, whole bool)
	full    bool
}

func (rec *recorder) Read(p []byte) (int, error) {
	n, err := rec.upload.Read(p)
	if rec.full || len(rec.content)+n > maxMirrored {
		rec.full, rec.content = true, nil
		rec.giveUp()
		return n, err
	}
	rec.content = append(rec.content, p[:n]...)
	if errors.Is(err, io.EOF) {
		rec.settled.Do(func() { rec.settle(rec.content, true) })
	}
	return n, err
}

func (rec *recorder) giveUp() { rec.settled.Do(func() { rec.settle(nil, false) }) }
