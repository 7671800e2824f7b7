// Package consensus keeps one map from keys to JSON values on several servers,
// with etcd's Raft.
//
// Only the leader writes, through a [Term]. A change that a Term has
// acknowledged is synced on a majority. Any failure ends the Term, so whatever
// its user has derived from the map is either right or thrown away.
package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"

	"yoq/internal/cluster/trust"
)

// Config describes one server.
type Config struct {
	Self Member
	// Peers are other servers' addresses. They are needed until there is a log.
	Peers    map[uint64]string
	Dir      string
	Listener net.Listener
	Identity trust.Identity
	Log      *slog.Logger

	// Tick is 100 ms by default. An election takes 15 to 30 of them.
	Tick time.Duration
	// LogBytes is the least that the log grows between snapshots, by default 4 MiB.
	LogBytes int
}

// Node is one server.
type Node struct {
	*Map
	config    Config
	disk      *disk
	transport *transport
	jobs      chan func()
	ended     chan struct{}
	terms     chan *Term
	snapshots sync.WaitGroup

	// These are the loop's.
	raft         *raft.RawNode
	memory       *raft.MemoryStorage
	conf         *pb.ConfState
	applied      uint64
	appliedTerm  uint64
	reconfigured uint64 // the index of the last change of members
	logged       int    // bytes since the last snapshot
	snapshotting bool
	rounds       uint64 // of [Term.Confirm]
	term         *Term
	failure      error

	mu     sync.Mutex
	status Status
	depose context.CancelFunc
}

// Status is one server's view.
type Status struct {
	ID, Term, Leader uint64
	// Role is leader, follower or candidate.
	Role             string
	Voters, Learners []uint64
	Applied          uint64
	// Reign ends when this server takes another for the leader, or none.
	Reign context.Context
}

// Open reads what is on the disk.
func Open(config Config) (*Node, error) {
	config.Tick, config.LogBytes = cmp.Or(config.Tick, 100*time.Millisecond), cmp.Or(config.LogBytes, 4<<20)
	disk, err := openDisk(config.Dir, config.Self.ID, config.Identity.Name())
	if err != nil {
		return nil, err
	}
	config.Self.Incarnation = disk.incarnation
	n := &Node{
		Map: new(Map), config: config, disk: disk, jobs: make(chan func(), 4096), ended: make(chan struct{}), terms: make(chan *Term, 1),
		status: Status{ID: config.Self.ID, Role: "follower"},
	}
	n.status.Reign, n.depose = context.WithCancel(context.Background())
	n.transport = newTransport(n)
	return n, nil
}

// Run takes part in the cluster until ctx ends, or this server cannot go on.
func (n *Node) Run(ctx context.Context) (err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	var workers sync.WaitGroup
	defer func() {
		if cause := context.Cause(ctx); errors.As(cause, new(refusal)) {
			err = cause
		} else if cause != nil {
			err = nil
		}
		cancel(nil)
		n.endTerm()
		close(n.ended)
		workers.Wait()
		n.snapshots.Wait()
		err = errors.Join(err, n.disk.close())
	}()
	n.transport.ctx, n.transport.fail = ctx, cancel
	workers.Go(n.transport.serve)
	if err := n.start(ctx); err != nil {
		return err
	}
	ticker := time.NewTicker(n.config.Tick)
	defer ticker.Stop()
	patience := stallTicks * n.config.Tick
	stalled := time.AfterFunc(patience, n.stall)
	defer stalled.Stop()
	for {
		stalled.Reset(patience)
		if err := n.advance(); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
			n.raft.Tick()
			n.tendMembers()
		case job := <-n.jobs:
			job()
		}
		for range len(n.jobs) { // One sync covers them all.
			(<-n.jobs)()
		}
	}
}

// stallTicks is longer than an election, so by then the others have another leader.
const stallTicks = 40

// stall sends clients elsewhere while the loop waits for the disk, and so hears of no election.
func (n *Node) stall() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.status.Voters) > 1 {
		n.config.Log.Warn("this server has stalled; check its disk", "dir", n.config.Dir)
		n.endReign()
		n.status.Leader, n.status.Role = raft.None, "follower"
	}
}

// endReign needs the lock, and ends any term too.
func (n *Node) endReign() {
	n.depose()
	n.status.Reign, n.depose = context.WithCancel(context.Background())
}

// step is for the loop. Raft would panic on learning that it had acknowledged more than it has.
func (n *Node) step(m *pb.Message) {
	if last, _ := n.memory.LastIndex(); m.GetType() == pb.MsgHeartbeat && m.GetCommit() > last {
		n.failure = fmt.Errorf("server %d has lost the end of its log, as if put back from a copy; %s", n.config.Self.ID, replaceServer)
		return
	}
	_ = n.raft.Step(m) // It refuses those from servers that it does not know.
}

func (n *Node) start(ctx context.Context) (err error) {
	if n.disk.founders == "" {
		if err := n.found(ctx); err != nil {
			return err
		}
	}
	if n.memory, err = n.disk.load(); err != nil {
		return err
	}
	snapshot, _ := n.memory.Snapshot() // It never fails.
	if err := n.restore(snapshot); err != nil {
		return err
	}
	n.raft, err = raft.NewRawNode(&raft.Config{
		ID: n.config.Self.ID, ElectionTick: 15, HeartbeatTick: 2, Storage: n.memory, Applied: n.applied,
		MaxSizePerMsg: 1 << 20, MaxInflightMsgs: 256, MaxInflightBytes: 32 << 20, MaxCommittedSizePerReady: 8 << 20,
		CheckQuorum: true, PreVote: true, DisableProposalForwarding: true, StepDownOnRemoval: true, Logger: raftLogger{n.config.Log},
	})
	if err == nil {
		err = n.advance()
	}
	if voters := n.conf.GetVoters(); err == nil && len(voters) == 1 && voters[0] == n.config.Self.ID {
		err = n.raft.Campaign()
	}
	n.transport.ready.Store(true)
	return err
}

// post has the loop run job, unless it has ended.
func (n *Node) post(job func()) {
	select {
	case n.jobs <- job:
	case <-n.ended:
	}
}

// ask is post for a job whose outcome is wanted.
func (n *Node) ask(job func() error) error {
	outcome := make(chan error, 1)
	n.post(func() { outcome <- job() })
	select {
	case err := <-outcome:
		return err
	case <-n.ended:
		return ErrDeposed
	}
}

// advance does all that Raft has for it to do. Nothing is sent before it is on the disk.
func (n *Node) advance() error {
	n.followRole()
	n.term.propose()
	n.term.askQuorum()
	for n.failure == nil && n.raft.HasReady() {
		ready := n.raft.Ready()
		if err := n.store(ready); err != nil {
			return fmt.Errorf("write the cluster's log: %w; make room on the disk that holds %s, or mend it, and start the server again", err, n.config.Dir)
		}
		n.transport.send(ready.Messages)
		for _, entry := range ready.CommittedEntries {
			if err := n.apply(entry); err != nil {
				return fmt.Errorf("apply entry %d of the cluster's log: %w", entry.GetIndex(), err)
			}
		}
		n.term.confirmed(ready.ReadStates)
		n.raft.Advance(ready)
	}
	n.followRole()
	n.snapshotIfDue()
	return n.failure
}

func (n *Node) store(ready raft.Ready) error {
	if err := n.disk.save(ready); err != nil {
		return err
	}
	if !raft.IsEmptySnap(ready.Snapshot) {
		if err := errors.Join(n.memory.ApplySnapshot(ready.Snapshot), n.restore(ready.Snapshot)); err != nil {
			return err
		}
	}
	return n.memory.Append(ready.Entries)
}

func (n *Node) apply(entry *pb.Entry) error {
	n.applied, n.appliedTerm = entry.GetIndex(), entry.GetTerm()
	n.logged += len(entry.GetData()) + 64
	if entry.GetType() == pb.EntryConfChange {
		return n.applyMembership(entry)
	} else if len(entry.GetData()) == 0 {
		return nil
	}
	if err := n.Map.apply(entry.GetData()); err != nil {
		return err
	}
	n.term.committed(entry)
	return nil
}

// followRole begins a term only when the map has all that the log has.
func (n *Node) followRole() {
	s := n.raft.BasicStatus()
	n.publishStatus(s)
	leads := s.RaftState == raft.StateLeader && s.LeadTransferee == raft.None
	if n.term != nil && (!leads || n.term.Number != s.GetTerm() || n.term.Context().Err() != nil) {
		n.endTerm()
	}
	if last, _ := n.memory.LastIndex(); n.term == nil && leads && n.applied == last && n.appliedTerm == s.GetTerm() && !n.raft.HasReady() {
		n.beginTerm(s.GetTerm())
	}
}

func (n *Node) publishStatus(s raft.BasicStatus) {
	role := "candidate"
	switch s.RaftState {
	case raft.StateLeader:
		role = "leader"
	case raft.StateFollower:
		role = "follower"
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if s.Lead != n.status.Leader {
		n.config.Log.Info("the leader has changed", "leader", s.Lead, "term", s.GetTerm())
		n.endReign()
	}
	n.status = Status{
		ID: s.ID, Term: s.GetTerm(), Leader: s.Lead, Role: role,
		Voters: n.conf.GetVoters(), Learners: n.conf.GetLearners(), Applied: n.applied, Reign: n.status.Reign,
	}
}

// Status may be out of date by the time that it returns.
func (n *Node) Status() Status {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.status
}

// Terms has each of this server's terms as the leader. One that is not taken in time gives way to the next.
func (n *Node) Terms() <-chan *Term { return n.terms }
