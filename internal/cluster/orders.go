package cluster

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sort"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
)

const (
	// longPoll is how long a request for orders is held when there are none.
	longPoll = 25 * time.Second
	// settling bounds the wait for a node to put a change in force.
	settling = 5 * time.Second
)

// due needs the lock. It is the seq of the last change that n is to be told of.
func (l *Leader) due(n *node) uint64 { return max(l.workDue(n), l.peersSeq, l.endpointsSeq) }

func (l *Leader) workDue(n *node) uint64 {
	if n.Server != 0 {
		return max(n.workSeq, l.suppliesSeq, l.routesSeq)
	}
	return max(n.workSeq, l.suppliesSeq)
}

// Orders returns what has changed for a node since a cursor, as soon as anything has.
func (l *Leader) Orders(ctx context.Context, id, key string, after wire.Cursor) (wire.Orders, error) {
	if after.Epoch != l.epoch {
		after.Seq = 0
	}
	if err := l.awaitNews(ctx, id, key, after.Seq); err != nil {
		return wire.Orders{}, err
	}
	orders := wire.Orders{Beat: l.beat()}
	var router bool
	err := l.locked(func() error {
		n, err := l.caller(id, key)
		if err == nil {
			l.gather(n, after.Seq, &orders)
			router = n.Server != 0
		}
		return err
	})
	if err == nil && orders.Work != nil {
		err = l.supply(ctx, orders.Work, router)
	}
	for _, m := range l.server.node.Members() {
		orders.Servers = append(orders.Servers, m.API)
	}
	// A leader that has been replaced would have the node undo its successor's orders.
	return orders, cmp.Or(l.term.Confirm(), err)
}

func (l *Leader) awaitNews(ctx context.Context, id, key string, after uint64) error {
	timeout := time.NewTimer(longPoll)
	defer timeout.Stop()
	for {
		l.mu.Lock()
		n, err := l.caller(id, key)
		if err == nil && n.foreign() {
			err = ErrImpostor
		}
		if err != nil || l.due(n) > after {
			l.mu.Unlock()
			return err
		}
		own, shared := n.changed.next(), l.shared.next()
		l.mu.Unlock()
		select {
		case <-own:
		case <-shared:
		case <-timeout.C:
			return nil
		case <-l.ctx.Done():
			return consensus.ErrDeposed
		case <-ctx.Done(): // Its agent has gone.
			l.mu.Lock()
			defer l.mu.Unlock()
			n.lagging = true
			n.changed.fire()
			return ctx.Err()
		}
	}
}

// gather needs the lock.
func (l *Leader) gather(n *node, after uint64, orders *wire.Orders) {
	orders.Cursor = wire.Cursor{Epoch: l.epoch, Seq: l.seq}
	if l.peersSeq > after {
		orders.Peers = l.peerList()
	}
	if l.endpointsSeq > after {
		known := sort.Search(len(l.publishers), func(i int) bool { return l.publishers[i].endpointsSeq > after })
		orders.Endpoints = make(map[string][]wire.Endpoint, len(l.publishers)-known)
		for _, other := range l.publishers[known:] {
			orders.Endpoints[other.id] = other.endpoints
		}
	}
	if l.workDue(n) <= after {
		return
	}
	orders.Work = &wire.Work{Assignments: make([]wire.Assignment, 0, len(n.placed)), Purge: slices.Collect(maps.Keys(n.purge))}
	for id := range n.placed {
		p := l.placements[id]
		a := p.Assignment
		a.Draining = a.Draining || p.withholds(n.id)
		if uuids := p.gpusOn(n.id); len(uuids) > 0 {
			a.Config.GPUs = a.Config.GPUs.Pinned(uuids)
		}
		orders.Work.Assignments = append(orders.Work.Assignments, a)
	}
}

// settle returns once the nodes have put in force all that they have been told so far. One that is slow is given up on.
func (l *Leader) settle(ctx context.Context) error {
	return l.settleOn(ctx, func(*node) bool { return true })
}

func (l *Leader) settleOn(ctx context.Context, matters func(*node) bool) error {
	pending := map[*node]uint64{}
	l.mu.Lock()
	for _, n := range l.nodes {
		if matters(n) {
			pending[n] = l.due(n)
		}
	}
	l.mu.Unlock()
	limited, cancel := context.WithTimeout(ctx, settling)
	defer cancel()
	look := func() *signal {
		for n, seq := range pending {
			if n.acked < seq && !n.Offline && !n.lagging && !n.foreign() {
				if limited.Err() == nil || ctx.Err() != nil {
					return &n.changed
				}
				n.lagging = true
				l.server.Log.Warn("a node is slow to follow", "node", n.id)
			}
			delete(pending, n)
		}
		return nil
	}
	if err := l.await(limited, look); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return l.await(ctx, look)
}
