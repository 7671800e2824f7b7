package dev

import (
	"maps"
	"time"
)

// A change is all that has happened to a path since it was last acted on.
type change struct {
	dir, existed bool
	// doubt is set if a service may have made every part of it.
	doubt subject
}

// A queue gathers the changes for one service, and lets them out in batches,
// one batch at a time. It reads no clock.
type queue struct {
	changes     map[string]change
	first, last time.Time

	busy    bool
	batches int
	acted   time.Time // when a batch last began or ended
}

func (q *queue) add(path string, c change, at time.Time) {
	if len(q.changes) == 0 {
		q.changes, q.first, q.last = map[string]change{}, at, at
	}
	if earlier, ok := q.changes[path]; ok {
		c.existed = earlier.existed
		if c.doubt != earlier.doubt {
			c.doubt = subject{}
		}
	}
	q.changes[path] = c
	if at.After(q.last) {
		q.last = at
	}
}

// withdraw drops the changes that have turned out to be a service's own.
func (q *queue) withdraw(s subject) {
	maps.DeleteFunc(q.changes, func(_ string, c change) bool { return c.doubt == s })
}

// due says when the next batch is to begin: after a quiet spell, or when a
// steady stream has put it off for long enough.
func (q *queue) due(debounce time.Duration) (at time.Time, ok bool) {
	at = q.last.Add(debounce)
	if ceiling := q.first.Add(max(10*debounce, time.Second)); ceiling.Before(at) {
		at = ceiling
	}
	return at, !q.busy && len(q.changes) > 0
}

func (q *queue) take() map[string]change {
	batch := q.changes
	q.changes = nil
	return batch
}

func (q *queue) begin(now time.Time) {
	q.busy, q.acted = true, now
	q.batches++
}

func (q *queue) end(now time.Time) { q.busy, q.acted = false, now }
