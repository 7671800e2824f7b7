package dev

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/watch"
)

const (
	// How often the counters are read: while things happen, and otherwise.
	briskly = 5 * time.Millisecond
	idly    = 200 * time.Millisecond

	// settling lets a writer finish, and its parent reap it, before a burst is weighed.
	settling = 20 * time.Millisecond
	// patience is how long a burst waits for a writer that may be starting.
	patience = 200 * time.Millisecond
)

// observe takes in what has happened since the last call.
func (s *session) observe(ctx context.Context) error {
	// The events of this drain came after the last, and so after the readings before that.
	from := s.drained
	s.sample(ctx)
	s.drained = time.Now()
	events, err := s.watcher.Drain()
	if err != nil {
		return err
	}
	now, structural := time.Now(), false
	for _, e := range events {
		structural = structural || e.Op&(watch.Created|watch.Removed) != 0 && s.plan.leadsTo(e.Path)
		if b := s.bursts[e.Path]; b != nil {
			b.Op, b.Dir, b.last = b.Op|e.Op, e.Dir, now
		} else if slices.Contains(s.plan.files, e.Path) {
			s.queue(wholeApp).add(e.Path, change{existed: true}, now)
		} else if affected, writers := s.plan.affected(e.Path, e.Dir), s.plan.writers(e.Path); writers == nil {
			s.enqueue(affected, e.Path, change{dir: e.Dir, existed: e.Existed}, now)
		} else if affected != nil {
			s.bursts[e.Path] = &burst{Event: e, from: from, first: now, last: now}
			for _, name := range writers {
				s.queue(name).suspected = now
			}
		}
	}
	if structural {
		s.followLinks(now)
	}
	s.weigh(ctx, now)
	return nil
}

func (s *session) enqueue(services []*service, path string, c change, at time.Time) {
	for _, svc := range services {
		s.queue(svc.name).add(path, c, at)
	}
}

// followLinks takes a symlink that was turned elsewhere for a change to all that it leads to.
func (s *session) followLinks(now time.Time) {
	moved := s.plan.moved()
	if moved != nil {
		s.replan()
	}
	for _, path := range moved {
		if slices.Contains(s.plan.files, path) {
			s.queue(wholeApp).add(path, change{existed: true}, now)
		} else {
			s.enqueue(s.plan.affected(path, false), path, change{}, now)
		}
	}
}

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

// starting reports whether a service may have a replica that the last reading missed.
func (s *session) starting(service string) bool {
	return s.queue(service).busy || len(s.witness.histories[service].last().replicas) == 0
}

// weigh passes on the bursts that have settled, unless they are the services' own.
func (s *session) weigh(ctx context.Context, now time.Time) {
	var ripe []*burst
	// In order, so that a new directory is known before what is in it.
	for _, path := range slices.Sorted(maps.Keys(s.bursts)) {
		b := s.bursts[path]
		if age := now.Sub(b.first); age >= patience || age >= settling && !slices.ContainsFunc(s.plan.writers(path), s.starting) {
			delete(s.bursts, path)
			// Before the counters are read, so that they have all that the file shows.
			if b.stat(); b.exists || b.Existed {
				ripe = append(ripe, b)
			}
		}
	}
	testimonies, found := map[string]*testimony{}, map[string][]string{}
	for _, b := range ripe {
		var writers []*testimony
		for _, name := range s.plan.writers(b.Path) {
			if testimonies[name] == nil {
				t := &testimony{service: name, reading: s.read(ctx, name)}
				// It may have come and gone between two readings.
				t.blind = t.blind || len(t.replicas) == 0 && (s.queue(name).busy || now.Sub(s.queue(name).acted) < soon)
				testimonies[name] = t
			}
			writers = append(writers, testimonies[name])
		}
		affected := s.plan.affected(b.Path, b.Dir)
		v := s.witness.judge(b, writers, s.sight(affected, b.first))
		if v.act {
			s.enqueue(affected, b.Path, change{b.Dir, b.Existed, v.doubt}, b.last)
		}
		if v.writer != "" {
			found[v.writer] = append(found[v.writer], b.Path)
		}
		if v.own {
			for _, q := range s.queues {
				q.withdraw(v.doubt)
			}
		}
	}
	for writer, paths := range found {
		s.say(writer, "writes "+describe(paths)+" itself, which is not taken for a change; add it to watch.ignore to say so")
	}
}

// sight places a change among the actions that it could be an echo of.
func (s *session) sight(affected []*service, at time.Time) sighting {
	seen := sighting{delay: at.Sub(s.began)}
	for _, svc := range affected {
		q := s.queue(svc.name)
		seen.round += q.batches
		seen.delay = min(seen.delay, at.Sub(q.acted))
	}
	return seen
}

// nextLooks says when to observe again, even with no event.
func (s *session) nextLooks(now time.Time) (looks []time.Time) {
	if len(s.bursts) > 0 {
		looks = append(looks, now.Add(briskly))
	}
	for _, svc := range s.plan.services {
		if svc.writable != nil {
			looks = append(looks, s.nextReading(svc.name, now))
		}
	}
	return looks
}
