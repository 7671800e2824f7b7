package dev

import (
	"context"
	"maps"
	"slices"
	"time"

	"yoq/internal/watch"
)

const (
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
		s.route(e, from, now)
	}
	if structural {
		s.followLinks(now)
	}
	s.weigh(ctx, now)
	return nil
}

// route queues an event, or holds it in a burst if a service could have caused it.
func (s *session) route(e watch.Event, from, now time.Time) {
	if b := s.bursts[e.Path]; b != nil {
		b.Op |= e.Op
		b.Dir, b.last = e.Dir, now
		return
	}
	if slices.Contains(s.plan.files, e.Path) {
		s.queue(wholeApp).add(e.Path, change{existed: true}, now)
		return
	}
	affected, writers := s.plan.affected(e.Path, e.Dir), s.plan.writers(e.Path)
	switch {
	case writers == nil:
		s.enqueue(affected, e.Path, change{dir: e.Dir, existed: e.Existed}, now)
	case affected != nil:
		s.bursts[e.Path] = &burst{Event: e, from: from, first: now, last: now}
		for _, name := range writers {
			s.queue(name).suspected = now
		}
	}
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

// starting reports whether a service may have a replica that the last reading missed.
func (s *session) starting(service string) bool {
	return s.queue(service).busy || len(s.witness.histories[service].last().replicas) == 0
}

// takeSettled removes the bursts that are due, and returns those that changed anything.
func (s *session) takeSettled(now time.Time) (settled []*burst) {
	// In order, so that a new directory is known before what is in it.
	for _, path := range slices.Sorted(maps.Keys(s.bursts)) {
		b := s.bursts[path]
		if age := now.Sub(b.first); age >= patience || age >= settling && !slices.ContainsFunc(s.plan.writers(path), s.starting) {
			delete(s.bursts, path)
			// Before the counters are read, so that they have all that the file shows.
			b.stat()
			if b.exists || b.Existed {
				settled = append(settled, b)
			}
		}
	}
	return settled
}

func (s *session) testify(ctx context.Context, service string, now time.Time) *testimony {
	t, l := &testimony{service: service, reading: s.read(ctx, service)}, s.queue(service)
	if len(t.replicas) == 0 && (l.busy || now.Sub(l.acted) < soon) {
		t.blind = true // It may have come and gone between two readings.
	}
	return t
}

// weigh passes on the bursts that have settled, unless they are the services' own.
func (s *session) weigh(ctx context.Context, now time.Time) {
	testimonies, found := map[string]*testimony{}, map[string][]string{}
	for _, b := range s.takeSettled(now) {
		var writers []*testimony
		for _, name := range s.plan.writers(b.Path) {
			if testimonies[name] == nil {
				testimonies[name] = s.testify(ctx, name, now)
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
