package consensus

import (
	"errors"
	"fmt"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// trailing is how many entries stay in memory behind a snapshot, for a follower that lags a little.
const trailing = 256

func newSnapshot(index, term uint64, conf *pb.ConfState, changes []Change) *pb.Snapshot {
	return &pb.Snapshot{Data: encode(changes), Metadata: &pb.SnapshotMetadata{Index: &index, Term: &term, ConfState: conf}}
}

func (n *Node) restore(snapshot *pb.Snapshot) error {
	if raft.IsEmptySnap(snapshot) {
		return nil
	}
	changes, err := decode(snapshot.GetData())
	if err != nil {
		return fmt.Errorf("read the cluster's snapshot: %w", err)
	}
	n.change(changes, true)
	at := snapshot.GetMetadata()
	n.conf, n.applied, n.appliedTerm, n.logged = at.GetConfState(), at.GetIndex(), at.GetTerm(), 0
	return nil
}

// snapshotIfDue waits for the log to outgrow the map, so that snapshots cost no
// more than the writes did. It writes in the background, as heartbeats must go on.
func (n *Node) snapshotIfDue() {
	if n.snapshotting || n.logged < max(n.config.LogBytes, n.size()) && !n.snapshotLacksMember() {
		return
	}
	index, term, conf, changes := n.applied, n.appliedTerm, n.conf, n.all()
	n.snapshotting, n.logged = true, 0
	n.snapshots.Go(func() {
		snapshot := newSnapshot(index, term, conf, changes)
		err := n.disk.writeSnapshot(snapshot)
		n.post(func() {
			n.snapshotting = false
			if err == nil {
				err = n.compact(snapshot)
			}
			if err != nil {
				n.failure = fmt.Errorf("write a snapshot of the cluster's log: %w", err)
			}
		})
	})
}

// snapshotLacksMember finds a newcomer, who would refuse a snapshot that does not name it.
func (n *Node) snapshotLacksMember() bool {
	return len(n.conf.GetLearners()) > 0 && n.disk.snapshot < n.reconfigured
}

func (n *Node) compact(snapshot *pb.Snapshot) error {
	index := snapshot.GetMetadata().GetIndex()
	_, err := n.memory.CreateSnapshot(index, snapshot.GetMetadata().GetConfState(), snapshot.GetData())
	if errors.Is(err, raft.ErrSnapOutOfDate) { // The leader has sent a later one meanwhile.
		return n.disk.sweep()
	} else if err != nil {
		return err
	}
	if err := n.memory.Compact(index - min(index, trailing)); err != nil && !errors.Is(err, raft.ErrCompacted) {
		return err
	}
	return n.disk.compact(index)
}
