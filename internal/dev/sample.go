package dev

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// How often the counters are read: while things happen, and otherwise.
const (
	briskly = 5 * time.Millisecond
	idly    = 200 * time.Millisecond
)

// sample takes the readings that are due.
func (s *session) sample(ctx context.Context) {
	for _, svc := range s.plan.services {
		if now := time.Now(); svc.writable != nil && !now.Before(s.nextReading(svc.name, now)) {
			s.record(ctx, svc.name)
		}
	}
}

func (s *session) nextReading(service string, now time.Time) time.Time {
	l, last := s.queue(service), s.witness.histories[service].last()
	// Round a restart, a service's writes and a quick save are hardest to tell apart.
	if now.Sub(l.acted) < stillness || now.Sub(l.suspected) < stillness/4 {
		return last.at.Add(briskly)
	}
	return last.at.Add(idly)
}

func (s *session) record(ctx context.Context, service string) {
	if svc := s.plan.service(service); svc != nil && svc.writable != nil {
		s.witness.histories[service] = s.witness.histories[service].with(s.read(ctx, service))
	}
}

// A mark asks for a reading, from an action's goroutine.
type mark struct {
	service string
	taken   chan struct{}
}

// mark sets what a program is about to do apart from its predecessor's last
// acts and from setting up its container, which dirties pages too.
func (s *session) mark(ctx context.Context, service string) {
	m := mark{service, make(chan struct{})}
	select {
	case s.marks <- m:
		<-m.taken
	case <-ctx.Done():
	}
	// Files are stamped by a clock that lags by up to this.
	var lag unix.Timespec
	if unix.ClockGetres(unix.CLOCK_REALTIME_COARSE, &lag) == nil {
		time.Sleep(time.Duration(lag.Nano()))
	}
}

// read asks for the replicas only if they may have changed, as that costs more than all the rest.
func (s *session) read(ctx context.Context, service string) reading {
	l, last := s.queue(service), s.witness.histories[service].last()
	if !l.busy && !s.queue(wholeApp).busy && len(last.replicas) > 0 && time.Since(l.asked) < idly {
		if r := read(slices.Collect(maps.Keys(last.replicas)), false); !r.blind {
			return r
		}
	}
	l.asked = time.Now()
	return read(s.target.PIDs(ctx, service), l.inside.Load())
}
