package network

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"yoq/network/internal/topology"
)

const (
	// maxLearned bounds the addresses that one container's allowed domains
	// hold open. The oldest give way.
	maxLearned = 1024
	// maxRefusedNames bounds those that are counted apart for one container.
	maxRefusedNames = 64
)

// gate applies rules where a container's traffic ends in this process.
type gate struct{ *Host }

func (g gate) member(addr netip.Addr) *topology.Member {
	g.topologyMu.RLock()
	defer g.topologyMu.RUnlock()
	return g.topology.Member(addr)
}

// permits keeps a published port from being a way round a rule.
func (g gate) permits(client, server netip.Addr) bool {
	g.topologyMu.RLock()
	permitted := g.topology.Permits(client, server)
	g.topologyMu.RUnlock()
	if !permitted {
		g.refusals.count(client, refusal{server: server})
	}
	return permitted
}

func (g gate) MayResolve(client netip.Addr, name string) bool {
	if m := g.member(client); m != nil && !m.MayResolve(name) {
		g.refusals.count(client, refusal{name: name})
		return false
	}
	return true
}

// Resolved opens the way to an allowed domain. The registry has the addresses
// too, since a client need not ask again while it is connected.
func (g gate) Resolved(client netip.Addr, name string, addrs []netip.Addr) error {
	m := g.member(client)
	if m == nil || m.Withdrawn || !m.AllowsDomain(name) {
		return nil
	}
	news := func(known []topology.Learned) (news []topology.Learned) {
		for _, addr := range addrs {
			if l := (topology.Learned{Name: name, Addr: addr}); !slices.Contains(known, l) {
				news = append(news, l)
			}
		}
		return news
	}
	// Under the lock, even if nothing is new: another query may be opening the way.
	return g.onDuty(func() error {
		m := g.served[m.Owner]
		switch {
		case m == nil:
			return nil
		case len(news(m.Learned)) == 0:
			return g.admit(m) // The kernel may have refused them the last time.
		}
		rec, err := g.registry.edit(m.Owner, false, func(rec *record) {
			rec.Learned = append(rec.Learned, news(rec.Learned)...)
			rec.Learned = rec.Learned[max(0, len(rec.Learned)-maxLearned):]
		})
		if err != nil {
			return err
		}
		return g.admit(memberOf(rec))
	})
}

// A refusal is of a name, or of a relay to a server. With neither, it stands
// for the names past the limit.
type refusal struct {
	name   string
	server netip.Addr
}

// refusals counts what the gate has refused each client.
type refusals struct {
	mu       sync.Mutex
	byClient map[netip.Addr]map[refusal]uint64
}

func (r *refusals) count(client netip.Addr, what refusal) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byClient == nil {
		r.byClient = map[netip.Addr]map[refusal]uint64{}
	}
	if r.byClient[client] == nil {
		r.byClient[client] = map[refusal]uint64{}
	}
	counts := r.byClient[client]
	if counts[what] == 0 && len(counts) >= maxRefusedNames {
		what.name = ""
	}
	counts[what]++
}

func (r *refusals) of(client netip.Addr) map[refusal]uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.byClient[client])
}

func (r *refusals) forget(client netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.byClient, client)
}
