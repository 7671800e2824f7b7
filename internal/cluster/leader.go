package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/state"
)

// The map's tables. Each of the apps' database is rowTable and its name.
const (
	rowTable       = "row."
	nodeTable      = "node"
	placementTable = "placement"
	volumeTable    = "volume"
	purgeTable     = "purge"
	imageTable     = "image"
	rangesKey      = "cluster/ranges"
)

// Leader is a server during one term. Once that ends, all its methods fail.
//
// It changes its own picture first, and submits the change under the same lock.
// So it waits for the log before it tells a node or a client anything.
type Leader struct {
	// Engine and Apps are the cluster's.
	Engine *engine.Engine
	Apps   *app.Manager

	server *Server
	term   *consensus.Term
	ctx    context.Context
	view   string // the database's directory
	epoch  string
	ranges wire.Ranges

	mu   sync.Mutex
	last *consensus.Promise

	nodes map[string]*node
	room  []scheduler.Node // of each node, at its index
	peers []wire.Peer      // nil if they have changed
	// publishers are the nodes whose endpoints are known, by when those last changed.
	publishers []*node

	placements map[string]*placement
	workloads  map[string]map[string]idSet // by app and name
	volumes    map[string]*volumePin
	images     map[string]*imageRecord
	moving     idSet

	// seq counts changes. The others are its value at the last of their kind.
	seq, peersSeq, endpointsSeq, suppliesSeq, routesSeq uint64
	// changed fires at anything, and shared at what every node is told.
	changed, shared signal
}

type idSet map[string]bool

// A signal wakes those who have looked at something under the leader's lock.
type signal struct{ fired chan struct{} }

func (s *signal) next() <-chan struct{} {
	if s.fired == nil {
		s.fired = make(chan struct{})
	}
	return s.fired
}

func (s *signal) fire() {
	if s.fired != nil {
		close(s.fired)
		s.fired = nil
	}
}

func (s *Server) newLeader(term *consensus.Term, stored *consensus.Map) (_ *Leader, err error) {
	l := &Leader{
		server: s, term: term, ctx: term.Context(), epoch: rand.Text(), nodes: map[string]*node{},
		placements: map[string]*placement{}, workloads: map[string]map[string]idSet{}, moving: idSet{},
		seq: 1, peersSeq: 1, suppliesSeq: 1,
	}
	if err := l.load(stored); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(s.viewsDir(), 0o700); err != nil {
		return nil, err
	}
	if l.view, err = os.MkdirTemp(s.viewsDir(), ""); err != nil {
		return nil, err
	}
	db, err := state.OpenReplica(l.ctx, l.view, rowsIn(stored), replicator{l})
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(l.view))
	}
	l.Engine = s.Engine.Replica(s.Dir, db, l.placed)
	l.Apps = app.NewForCluster(l.Engine, l, app.LogObserver(s.Log))
	return l, nil
}

func (l *Leader) load(stored *consensus.Map) error {
	l.ranges = l.server.Ranges
	if text := stored.Get(rangesKey); text != nil {
		if err := json.Unmarshal(text, &l.ranges); err != nil {
			return fmt.Errorf("read %s: %w", rangesKey, err)
		}
	}
	nodes, nodesErr := consensus.Decode[nodeRecord](stored, nodeTable)
	placements, placementsErr := consensus.Decode[placement](stored, placementTable)
	volumes, volumesErr := consensus.Decode[volumePin](stored, volumeTable)
	images, imagesErr := consensus.Decode[imageRecord](stored, imageTable)
	if err := errors.Join(nodesErr, placementsErr, volumesErr, imagesErr, l.ranges.Validate()); err != nil {
		return err
	}
	l.volumes, l.images = volumes, images
	for id, record := range nodes {
		l.setNode(id, *record)
	}
	for id, p := range placements {
		if p.ID != id || p.Config.Role == nil || l.nodes[p.Node] == nil || p.From != "" && l.nodes[p.From] == nil {
			return fmt.Errorf("%s/%s lacks its id, its role or its node", placementTable, id)
		}
		l.index(p)
	}
	for key := range stored.Table(purgeTable) {
		if id, app, _ := strings.Cut(key, "/"); l.nodes[id] != nil {
			l.nodes[id].purge[app] = 1
		}
	}
	return nil
}

// settleRanges stores them at the founding.
func (l *Leader) settleRanges() error {
	if l.server.node.Get(rangesKey) == nil {
		return l.term.Submit(consensus.Put(rangesKey, l.ranges)).Wait()
	}
	if given := l.server.Ranges; given != l.ranges && given != wire.DefaultRanges() {
		l.server.Log.Warn("the cluster keeps the address ranges that it was founded with", "nodes", l.ranges.Nodes, "containers", l.ranges.Containers)
	}
	return nil
}

func (l *Leader) run() error {
	ctx, cancel := context.WithCancel(l.ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()
	workers.Go(func() { l.tend(ctx, &workers) })
	return l.Apps.Lead(ctx, l.server.Log)
}

func (l *Leader) close() {
	_ = l.Engine.DB().Close()
	_ = os.RemoveAll(l.view) // The next start does too.
}

// Context ends with the term.
func (l *Leader) Context() context.Context { return l.ctx }

// submit needs the lock.
func (l *Leader) submit(changes ...consensus.Change) { l.last = l.term.Submit(changes...) }

// locked calls change with the lock, and returns once all that it saw or did is in the log.
func (l *Leader) locked(change func() error) error {
	l.mu.Lock()
	err := change()
	last := l.last
	l.mu.Unlock()
	if l.ctx.Err() != nil || last.Wait() != nil {
		return consensus.ErrDeposed
	}
	return err
}

// await calls look with the lock, until that returns no signal to wait for.
func (l *Leader) await(ctx context.Context, look func() *signal) error {
	for {
		var next <-chan struct{}
		l.mu.Lock()
		if s := look(); s != nil {
			next = s.next()
		}
		l.mu.Unlock()
		if next == nil {
			return nil
		}
		select {
		case <-next:
		case <-ctx.Done():
			return ctx.Err()
		case <-l.ctx.Done():
			return consensus.ErrDeposed
		}
	}
}

// Until calls done now and after each change, until it reports true or fails.
func (l *Leader) Until(ctx context.Context, done func() (bool, error)) error {
	for {
		l.mu.Lock()
		next := l.changed.next()
		l.mu.Unlock()
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-next:
		case <-time.After(5 * time.Second):
		case <-ctx.Done():
			return ctx.Err()
		case <-l.ctx.Done():
			return consensus.ErrDeposed
		}
	}
}

// Announce wakes those in [Leader.Until].
func (l *Leader) Announce() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.changed.fire()
}

// Monitor has the leader look again at what is stored.
func (l *Leader) Monitor() error {
	l.Announce()
	return nil
}

// share needs the lock. It counts a change that all nodes look at.
func (l *Leader) share() uint64 {
	l.seq++
	l.shared.fire()
	return l.seq
}
