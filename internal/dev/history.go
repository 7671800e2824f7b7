package dev

import (
	"slices"
	"time"
)

const (
	memory = 10 * time.Second
	// A coincidence counts if the service was still for this long before,
	stillness = time.Second
	// or since the last such change, if that is at least this long.
	leastStillness = 40 * time.Millisecond
)

// A reading is a service's counters at one time.
type reading struct {
	at       time.Time     // when it was complete
	replicas map[int]tally // by the PID of their init
	// blind says that something may have run for the service and not been counted.
	blind bool
}

func read(inits []int, blind bool) reading {
	r := reading{replicas: map[int]tally{}, blind: blind}
	for _, pid := range inits {
		if t, err := takeTally(pid); err == nil {
			r.replicas[pid] = t
		} else {
			r.blind = true
		}
	}
	r.at = time.Now()
	return r
}

// movedSince reports whether a counter has moved, and whether that can be told.
func (r reading) movedSince(before reading, c counter) (moved, known bool) {
	known = !r.blind && !before.blind
	for pid := range before.replicas {
		if _, ok := r.replicas[pid]; !ok {
			known = false // Its last acts went unseen.
		}
	}
	for pid, now := range r.replicas {
		then := before.replicas[pid] // A new replica began at zero.
		moved = moved || now.counts[c] != then.counts[c]
		known = known && (now.unread == then.unread || now.unread == 0)
	}
	return moved, known
}

// A history is a service's recent readings, oldest first.
type history []reading

func (h history) with(r reading) history {
	for len(h) > 1 && r.at.Sub(h[1].at) > memory {
		h = h[1:]
	}
	return append(h, r)
}

func (h history) last() reading {
	if len(h) == 0 {
		return reading{}
	}
	return h[len(h)-1]
}

// before returns the last reading that was complete at t.
func (h history) before(t time.Time) (reading, bool) {
	i, _ := slices.BinarySearchFunc(h, t, func(r reading, t time.Time) int {
		if r.at.After(t) {
			return 1
		}
		return -1
	})
	if i == 0 {
		return reading{}, false
	}
	return h[i-1], true
}

// weigh is the evidence about a change that began after from and was over
// before now, and would have moved c. One like it was last weighed at previous.
func (h history) weigh(c counter, previous, from time.Time, now reading) evidence {
	start, ok := h.before(from)
	moved, known := now.movedSince(start, c)
	switch {
	case !ok || !known:
		return unclear
	case len(now.replicas) == 0:
		return absent
	case !moved:
		return ruledOut
	}
	if long := start.at.Add(-stillness); previous.Before(long) {
		previous = long
	}
	control, ok := h.before(previous)
	moved, known = start.movedSince(control, c)
	if ok && known && !moved && len(start.replicas) == len(now.replicas) && start.at.Sub(previous) >= leastStillness {
		return coincident
	}
	return unclear
}
