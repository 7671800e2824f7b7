// Package gossip tells which of a cluster's nodes are up, by memberlist's SWIM. It needs no leader.
package gossip

import (
	"context"
	"io"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"yoq/internal/cluster/trust"
)

// Group is one node's view. It is safe for concurrent use.
type Group struct {
	list    *memberlist.Memberlist
	changed func()
	stop    context.CancelFunc
	news    chan struct{}

	mu       sync.Mutex
	alive    map[string]bool
	expected map[string]netip.AddrPort
}

// Start listens on addr's port, for TCP and UDP. It calls changed, which must not block, when a node comes or goes.
func Start(name string, addr netip.AddrPort, keys trust.Keys, changed func()) (*Group, error) {
	transport, err := listen(addr, keys)
	if err != nil {
		return nil, err
	}
	g := &Group{changed: changed, news: make(chan struct{}, 1), alive: map[string]bool{}}
	config := memberlist.DefaultLANConfig()
	config.Name, config.Transport, config.Events, config.LogOutput = name, transport, events{g}, io.Discard
	config.ProbeInterval, config.ProbeTimeout, config.SuspicionMaxTimeoutMult = 500*time.Millisecond, 300*time.Millisecond, 3
	config.DeadNodeReclaimTime = time.Nanosecond // It may come back at another address.
	config.UDPBufferSize -= overhead
	if g.list, err = memberlist.Create(config); err != nil {
		_ = transport.Shutdown()
		return nil, err
	}
	var ctx context.Context
	ctx, g.stop = context.WithCancel(context.Background())
	go g.seek(ctx)
	return g, nil
}

// Expect names all nodes. Those that are not known to be up are sought, which also heals a partition.
func (g *Group) Expect(nodes map[string]netip.AddrPort) {
	g.mu.Lock()
	g.expected = nodes
	g.mu.Unlock()
	select {
	case g.news <- struct{}{}:
	default:
	}
}

func (g *Group) seek(ctx context.Context) {
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		case <-g.news:
		}
		missing := g.Missing()
		rand.Shuffle(len(missing), func(i, j int) { missing[i], missing[j] = missing[j], missing[i] })
		for _, addr := range missing[:min(len(missing), 3)] {
			go func() { _, _ = g.list.Join([]string{addr}) }() // It may well be down.
		}
	}
}

// Missing lists the addresses of the nodes that are not known to be up.
func (g *Group) Missing() (addrs []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for name, addr := range g.expected {
		if !g.alive[name] {
			addrs = append(addrs, addr.String())
		}
	}
	return addrs
}

// Alive reports whether a node is up, or only suspected not to be.
func (g *Group) Alive(name string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.alive[name]
}

// Alone reports whether there are other nodes, and none is known to be up.
func (g *Group) Alone() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.expected) > 1 && len(g.alive) <= 1
}

// Close says no goodbye: the node's containers and links go on, and a quick restart should change nothing.
func (g *Group) Close() error {
	g.stop()
	return g.list.Shutdown()
}

type events struct{ *Group }

func (events) NotifyUpdate(*memberlist.Node)    {}
func (e events) NotifyJoin(n *memberlist.Node)  { e.note(n.Name, true) }
func (e events) NotifyLeave(n *memberlist.Node) { e.note(n.Name, false) }

func (e events) note(name string, alive bool) {
	e.mu.Lock()
	if alive {
		e.alive[name] = true
	} else {
		delete(e.alive, name)
	}
	e.mu.Unlock()
	e.changed()
}
