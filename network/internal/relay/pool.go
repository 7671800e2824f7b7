package relay

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
)

// Target is a container behind a port.
type Target struct {
	Owner string
	Addr  netip.AddrPort
	// Ready gets it new clients. It keeps those that it has either way.
	Ready bool
}

// Pool is the targets of one port. It is safe for concurrent use.
type Pool struct {
	tally   *Tally
	patient bool

	mu      sync.Mutex
	members []*member
	next    int           // Whose turn it is.
	changed chan struct{} // Closed and replaced at each change.
}

type member struct {
	owner string
	addr  netip.AddrPort
	left  atomic.Bool

	// With the pool's lock: ready lasts until it next stops being so.
	ready   context.Context
	unready context.CancelFunc
}

func (m *member) isReady() bool { return m.ready != nil && m.ready.Err() == nil }

// NewPool returns an empty pool, whose TCP connections count in tally. If it is
// patient, a client that every target refuses is held as if none were ready.
func NewPool(tally *Tally, patient bool) *Pool {
	return &Pool{tally: tally, patient: patient, changed: make(chan struct{})}
}

// Put adds a target, in place of its owner's. If it is not ready, its owner's
// tally gains nothing more from p.
func (p *Pool) Put(t Target) {
	p.edit(func() {
		i := slices.IndexFunc(p.members, func(m *member) bool { return m.owner == t.Owner && m.addr == t.Addr })
		if i < 0 {
			p.remove(t.Owner)
			i = len(p.members)
			p.members = append(p.members, &member{owner: t.Owner, addr: t.Addr})
		}
		switch m := p.members[i]; {
		case t.Ready && !m.isReady():
			m.ready, m.unready = context.WithCancel(context.Background())
		case !t.Ready && m.isReady():
			m.unready()
		}
	})
}

// Remove takes owner's target out. Its TCP connections go on, and its UDP clients move.
func (p *Pool) Remove(owner string) { p.edit(func() { p.remove(owner) }) }

func (p *Pool) remove(owner string) {
	i := slices.IndexFunc(p.members, func(m *member) bool { return m.owner == owner })
	if i < 0 {
		return
	}
	m := p.members[i]
	m.left.Store(true)
	if m.isReady() {
		m.unready()
	}
	p.members = slices.Delete(p.members, i, i+1)
}

func (p *Pool) edit(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	close(p.changed)
	p.changed = make(chan struct{})
}

// Targets lists them, the oldest first.
func (p *Pool) Targets() []Target {
	p.mu.Lock()
	defer p.mu.Unlock()
	targets := make([]Target, len(p.members))
	for i, m := range p.members {
		targets[i] = Target{m.owner, m.addr, m.isReady()}
	}
	return targets
}

// A turn is a pool's answer to a new client.
type turn struct {
	*member                 // Nil if none is ready that has not been tried.
	while   context.Context // The member is ready until this ends.
	others  bool            // Whether another could be tried.

	empty   bool
	changed <-chan struct{}
}

// take goes round the ready members. It counts a connection under p's lock, so
// that none is on its way to a member that is not ready and has a tally of 0.
func (p *Pool) take(tried []*member, connection bool) turn {
	p.mu.Lock()
	defer p.mu.Unlock()
	t, first := turn{empty: len(p.members) == 0, changed: p.changed}, p.next
	for step := range p.members {
		i := (first + step) % len(p.members)
		m := p.members[i]
		if !m.isReady() || slices.Contains(tried, m) {
			continue
		}
		if t.member != nil {
			t.others = true
			break
		}
		t.member, t.while = m, m.ready
		p.next = i + 1
		if connection {
			p.tally.add(m.owner, +1)
		}
	}
	return t
}

// Tally counts the TCP connections that are open to each owner, or being dialled.
// The zero one is ready, and safe for concurrent use.
type Tally struct {
	mu   sync.Mutex
	open map[string]int
}

// Of returns owner's count.
func (t *Tally) Of(owner string) int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.open[owner]
}

func (t *Tally) add(owner string, delta int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[string]int{}
	}
	if t.open[owner] += delta; t.open[owner] == 0 {
		delete(t.open, owner)
	}
}
