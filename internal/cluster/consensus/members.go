package consensus

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"
	"google.golang.org/protobuf/proto"

	"yoq/internal/wait"
)

// Member is a server. The leader keeps each in the map, as it last introduced itself.
type Member struct {
	ID uint64 `json:"id"`
	// Raft and API are its addresses.
	Raft string `json:"raft"`
	API  string `json:"api"`
	// Incarnation names its log. With another it could break what it has promised.
	Incarnation string `json:"incarnation"`
	Removed     bool   `json:"removed,omitempty"`
}

// MemberTable is this package's own part of the map.
const MemberTable = "server"

func memberKey(id uint64) string { return fmt.Sprint(MemberTable, "/", id) }

func (n *Node) recorded(id uint64) (m Member) {
	_ = json.Unmarshal(n.Get(memberKey(id)), &m) // There may be none.
	return m
}

// Member returns the latest that is known of a server.
func (n *Node) Member(id uint64) Member {
	if id == n.config.Self.ID {
		return n.config.Self
	}
	return cmp.Or(n.transport.heardOf(id), n.recorded(id), Member{ID: id, Raft: n.config.Peers[id]})
}

// Members lists the servers by id, with those that are still catching up.
func (n *Node) Members() (all []Member) {
	s := n.Status()
	for _, id := range slices.Sorted(slices.Values(slices.Concat(s.Voters, s.Learners))) {
		all = append(all, n.Member(id))
	}
	return all
}

// A refusal is another server's verdict that this one cannot take part.
type refusal string

func (r refusal) Error() string { return string(r) }

// judge refuses a server that has been removed, or has lost its log.
func (n *Node) judge(m Member) refusal {
	s, known := n.Status(), n.recorded(m.ID)
	switch {
	case known.Removed && !slices.Contains(s.Voters, m.ID) && !slices.Contains(s.Learners, m.ID):
		return refusal(fmt.Sprintf("server %d was removed from the cluster; "+
			"to add this machine again, delete its cluster directory and give it a new --id", m.ID))
	case known.Incarnation != "" && known.Incarnation != m.Incarnation:
		return refusal(fmt.Sprintf("the cluster knows server %d with another log; run `yoq cluster remove %[1]d`, and give this one a new --id", m.ID))
	}
	return ""
}

// found has a server with no log ask its peers which cluster it is in. If none is
// in one yet, a majority that names the same servers founds it.
func (n *Node) found(ctx context.Context) error {
	wanted := n.transport.intended()
	for began := time.Now(); ; {
		agreed, errs := 1, error(nil)
		for id, addr := range n.config.Peers {
			conn, answer, err := n.transport.greet(id, addr)
			if err != nil {
				errs = errors.Join(errs, err)
				continue
			}
			_ = conn.Close()
			if answer.Founders != "" {
				return n.enrol(answer.Founders)
			} else if answer.Intends == wanted {
				agreed++
			} else {
				errs = errors.Join(errs, fmt.Errorf("server %d expects the servers %s, and this one %s; give them the same --peers",
					id, answer.Intends, wanted))
			}
		}
		if 2*agreed > len(n.config.Peers)+1 {
			return n.enrol(wanted)
		}
		if time.Since(began) > 50*n.config.Tick {
			began = time.Now()
			n.config.Log.Warn("waiting for a majority of the servers", "error", errs)
		}
		if err := wait.For(ctx, n.config.Tick); err != nil {
			return err
		}
	}
}

// enrol takes the founders' ids as JSON. All of them begin from the same snapshot; a later server is sent one.
func (n *Node) enrol(founders string) error {
	var voters []uint64
	var first *pb.Snapshot
	err := json.Unmarshal([]byte(founders), &voters)
	if err == nil && slices.Contains(voters, n.config.Self.ID) {
		first = newSnapshot(1, 1, &pb.ConfState{Voters: voters}, nil)
	}
	if err == nil {
		err = n.disk.enrol(founders, first)
	}
	if err == nil {
		n.transport.founders.Store(&founders)
	}
	return err
}

func (n *Node) applyMembership(entry *pb.Entry) error {
	change := new(pb.ConfChange)
	if err := proto.Unmarshal(entry.GetData(), change); err != nil {
		return err
	}
	n.conf, n.reconfigured = n.raft.ApplyConfChange(change), entry.GetIndex()
	n.config.Log.Info("the servers have changed", "voters", n.conf.GetVoters(), "learners", n.conf.GetLearners())
	return nil
}

// tendMembers takes one step for the leader. A newcomer is recorded, then sent
// the log, and gets a vote only when it has caught up.
func (n *Node) tendMembers() {
	if n.term == nil {
		if !n.transport.inTouch(n.raft.BasicStatus().Lead) { // It may have yet to be added, or have been removed.
			n.transport.introduce(slices.AppendSeq(slices.Clone(n.conf.GetVoters()), maps.Keys(n.config.Peers)))
		}
		return
	}
	reconfigure := func(kind pb.ConfChangeType, id uint64) {
		_ = n.raft.ProposeConfChange(&pb.ConfChange{Type: &kind, NodeId: &id}) // The next tick tries again.
	}
	status := n.raft.Status()
	for _, m := range append(n.transport.introduced(), n.config.Self) {
		switch known := n.recorded(m.ID); {
		case known.Removed || n.judge(m) != "":
		case known != m:
			n.term.queue(encode([]Change{Put(memberKey(m.ID), m)}), n.term.promise())
		case status.Progress[m.ID].Next == 0:
			reconfigure(pb.ConfChangeAddLearnerNode, m.ID)
			return
		}
	}
	for id, p := range status.Progress {
		if n.recorded(id).Removed {
			reconfigure(pb.ConfChangeRemoveNode, id)
			return
		} else if p.IsLearner && p.State == tracker.StateReplicate && p.Match+trailing >= status.GetCommit() {
			reconfigure(pb.ConfChangeAddNode, id)
			return
		}
	}
}

// Remove takes a server out for good, unless the rest would lack a majority.
func (t *Term) Remove(ctx context.Context, id uint64) error {
	n := t.node
	err := n.ask(func() error {
		progress := n.raft.Status().Progress
		if _, member := progress[id]; !member {
			return fmt.Errorf("there is no server %d; `yoq cluster status` lists them", id)
		} else if id == n.config.Self.ID {
			return fmt.Errorf("server %d is the leader; run `yoq cluster step-down` first", id)
		}
		voters, alive := 0, 0
		for other, p := range progress {
			if other != id && !p.IsLearner {
				voters++
				if other == n.config.Self.ID || n.transport.inTouch(other) {
					alive++
				}
			}
		}
		if 2*alive <= voters {
			return fmt.Errorf("without server %d, only %d of %d would be up, which is no majority; remove those that are down first", id, alive, voters)
		}
		return nil
	})
	if err == nil {
		err = t.Submit(Put(memberKey(id), Member{ID: id, Removed: true})).Wait()
	}
	for err == nil && slices.ContainsFunc(n.Members(), func(m Member) bool { return m.ID == id }) {
		err = wait.For(ctx, n.config.Tick/4)
	}
	return err
}

// StepDown hands the lead to the server that has most of the log, and returns once that has it.
func (n *Node) StepDown(ctx context.Context) error {
	err := n.ask(func() error {
		var best, match uint64
		for id, p := range n.raft.Status().Progress {
			if id != n.config.Self.ID && !p.IsLearner && n.transport.inTouch(id) && p.Match >= match {
				best, match = id, p.Match
			}
		}
		if best == raft.None {
			return errors.New("no other server is up to take the lead; add one, or start it")
		}
		n.raft.TransferLeader(best)
		return nil
	})
	for began := time.Now(); err == nil; err = wait.For(ctx, n.config.Tick/10) {
		if s := n.Status(); s.Leader != raft.None && s.Leader != s.ID {
			return nil
		} else if time.Since(began) > 30*n.config.Tick {
			return errors.New("no other server took the lead in time; try again")
		}
	}
	return err
}
