package consensus

import (
	"context"
	"encoding/binary"
	"errors"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
)

// ErrDeposed reports that a term has ended. A change that met it may yet take effect.
var ErrDeposed = errors.New("this server has ceased to lead")

// maxCommand bounds one entry, which holds up heartbeats while it is sent.
const maxCommand = 32 << 20

// A Term is a stretch in which this server leads, and nobody else changes the map.
type Term struct {
	Number uint64
	node   *Node
	ctx    context.Context
	// End gives the term up. If the server still leads, another follows.
	End context.CancelFunc

	// These are the loop's.
	proposed []*Promise // in the order of the log, and then of unsent
	unsent   []*pb.Entry
	unasked  *Promise
	asked    map[uint64]*Promise
}

// A Promise is the outcome of something that takes a majority.
type Promise struct {
	term *Term
	kept chan struct{}
}

func (t *Term) promise() *Promise { return &Promise{t, make(chan struct{})} }

// Wait returns nil or [ErrDeposed]. A leader that is cut off is deposed within two election timeouts.
func (p *Promise) Wait() error {
	if p == nil {
		return nil
	}
	select {
	case <-p.kept:
	case <-p.term.ctx.Done():
	}
	select {
	case <-p.kept:
		return nil
	default:
		return ErrDeposed
	}
}

// Context ends with the term.
func (t *Term) Context() context.Context { return t.ctx }

func (n *Node) beginTerm(number uint64) {
	n.term = &Term{Number: number, node: n, asked: map[uint64]*Promise{}}
	n.term.ctx, n.term.End = context.WithCancel(n.Status().Reign)
	select {
	case <-n.terms:
	default:
	}
	n.terms <- n.term
}

func (n *Node) endTerm() {
	if n.term != nil {
		n.term.End()
		n.term = nil
	}
}

// Submit has changes made together, after all that were submitted before.
func (t *Term) Submit(changes ...Change) *Promise {
	p, data := t.promise(), encode(changes)
	if len(data) > maxCommand {
		t.node.config.Log.Error("a change is too large", "bytes", len(data), "limit", maxCommand)
		t.End()
		return p
	}
	t.post(func() { t.queue(data, p) })
	return p
}

// post does not outlast the term, as the loop may have stalled.
func (t *Term) post(job func()) {
	select {
	case t.node.jobs <- job:
	case <-t.ctx.Done():
	}
}

func (t *Term) queue(data []byte, p *Promise) {
	t.unsent = append(t.unsent, &pb.Entry{Data: data})
	t.proposed = append(t.proposed, p)
}

// propose hands Raft all that was submitted since the last call, so that one message carries it.
func (t *Term) propose() {
	if t == nil || len(t.unsent) == 0 {
		return
	}
	proposal := &pb.Message{Type: pb.MsgProp.Enum(), From: new(t.node.config.Self.ID), Entries: t.unsent}
	if t.ctx.Err() != nil || t.node.raft.Step(proposal) != nil {
		t.proposed = t.proposed[:len(t.proposed)-len(t.unsent)]
		t.End()
	}
	t.unsent = nil
}

// committed needs no ids: a term begins with the log applied, so its entries are its proposals.
func (t *Term) committed(entry *pb.Entry) {
	if t != nil && entry.GetTerm() == t.Number && len(t.proposed) > 0 {
		close(t.proposed[0].kept)
		t.proposed = t.proposed[1:]
	}
}

// Confirm returns once a majority has said, after the call, that this server
// leads. What it then reads of its own writes is linearizable.
func (t *Term) Confirm() error {
	asked := make(chan *Promise, 1)
	t.post(func() {
		if t.unasked == nil {
			t.unasked = t.promise()
		}
		asked <- t.unasked
	})
	select {
	case p := <-asked:
		return p.Wait()
	case <-t.ctx.Done():
		return ErrDeposed
	}
}

// askQuorum makes one request for all the calls of Confirm since the last.
func (t *Term) askQuorum() {
	if t == nil || t.unasked == nil {
		return
	}
	t.node.rounds++
	t.asked[t.node.rounds], t.unasked = t.unasked, nil
	t.node.raft.ReadIndex(binary.BigEndian.AppendUint64(nil, t.node.rounds))
}

func (t *Term) confirmed(answers []raft.ReadState) {
	for _, answer := range answers {
		if round := binary.BigEndian.Uint64(answer.RequestCtx); t != nil && t.asked[round] != nil {
			close(t.asked[round].kept)
			delete(t.asked, round)
		}
	}
}
