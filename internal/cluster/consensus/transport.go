package consensus

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"yoq/internal/cluster/trust"
	"yoq/internal/wait"
)

// A greeting is the first frame each way. All later ones are Raft's, from the dialler.
type greeting struct {
	Member
	// Founders tells clusters apart. Until a server has them, it Intends some.
	Founders string `json:"founders,omitempty"`
	Intends  string `json:"intends,omitempty"`
	// These are in the answer.
	Others  []Member `json:"others,omitempty"`
	Refusal refusal  `json:"refusal,omitempty"`
}

const (
	greetingTime = 5 * time.Second
	maxGreeting  = 1 << 20
	maxMessage   = 1<<31 - 1 // A snapshot is one.
)

// transport has one TLS connection to each server, and drops what it cannot send: Raft repeats itself.
type transport struct {
	node *Node
	// These are set before it serves.
	ctx  context.Context
	fail context.CancelCauseFunc

	ready    atomic.Bool
	founders atomic.Pointer[string]
	workers  sync.WaitGroup

	mu     sync.Mutex
	queues map[uint64]chan *pb.Message
	// heard are those that spoke for themselves, and told those that others spoke of.
	heard, told map[uint64]Member
	lastMessage map[uint64]time.Time
}

func newTransport(n *Node) *transport {
	t := &transport{
		node: n, queues: map[uint64]chan *pb.Message{}, heard: map[uint64]Member{}, told: map[uint64]Member{}, lastMessage: map[uint64]time.Time{},
	}
	t.founders.Store(new(n.disk.founders))
	return t
}

func (t *transport) intended() string {
	ids := slices.AppendSeq([]uint64{t.node.config.Self.ID}, maps.Keys(t.node.config.Peers))
	text, _ := json.Marshal(slices.Sorted(slices.Values(ids))) // They are numbers.
	return string(text)
}

func (t *transport) greeting() greeting {
	return greeting{Member: t.node.config.Self, Founders: *t.founders.Load(), Intends: t.intended()}
}

func (t *transport) heardOf(id uint64) Member {
	t.mu.Lock()
	defer t.mu.Unlock()
	if m, heard := t.heard[id]; heard || t.node.recorded(id).ID != 0 {
		return m
	}
	return t.told[id]
}

func (t *transport) introduced() []Member {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.heard))
}

// inTouch is for the leader and a follower, who exchange heartbeats.
func (t *transport) inTouch(id uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return time.Since(t.lastMessage[id]) < 10*t.node.config.Tick
}

// meet notes a server, if it is of this cluster.
func (t *transport) meet(g greeting) error {
	ours := *t.founders.Load()
	if ours != "" && g.Founders != "" && g.Founders != ours {
		return fmt.Errorf("server %d is of a cluster that the servers %s founded, and this one of %s; "+
			"delete the cluster directory of the one that is wrong", g.ID, g.Founders, ours)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if g.Founders != "" && g.ID != t.node.config.Self.ID {
		t.heard[g.ID] = g.Member
	}
	for _, m := range g.Others {
		t.told[m.ID] = m
	}
	return nil
}

func (t *transport) greet(id uint64, addr string) (_ net.Conn, answer greeting, err error) {
	conn, err := t.node.config.Identity.Dial(t.ctx, addr)
	if errors.Is(err, trust.ErrStranger) {
		return nil, answer, fmt.Errorf("server %d: %w; servers need the same join token and API token", id, err)
	} else if err != nil {
		return nil, answer, fmt.Errorf("server %d: %w; see that it runs, and that its --port is open to the other servers", id, err)
	}
	_ = conn.SetDeadline(time.Now().Add(greetingTime))
	if err = writeGreeting(conn, t.greeting()); err == nil {
		answer, err = readGreeting(conn)
	}
	switch {
	case err != nil:
	case answer.ID != id:
		err = fmt.Errorf("%s is server %d, not %d; correct --peers", addr, answer.ID, id)
	case answer.Refusal != "":
		err = answer.Refusal
		t.fail(err)
	default:
		err = errors.Join(t.meet(answer), conn.SetDeadline(time.Time{}))
	}
	if err != nil {
		_ = conn.Close()
	}
	return conn, answer, err
}

func (t *transport) serve() {
	defer t.workers.Wait()
	listener := t.node.config.Listener
	defer context.AfterFunc(t.ctx, func() { _ = listener.Close() })()
	for t.ctx.Err() == nil {
		conn, err := listener.Accept()
		if err != nil {
			_ = wait.For(t.ctx, t.node.config.Tick) // Descriptors may have run out.
			continue
		}
		t.workers.Go(func() {
			defer conn.Close()
			defer context.AfterFunc(t.ctx, func() { _ = conn.Close() })()
			t.receive(tls.Server(conn, t.node.config.Identity.Config()))
		})
	}
	_ = listener.Close()
}

// receive leaves errors for the dialler to report.
func (t *transport) receive(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(greetingTime))
	from, err := readGreeting(conn)
	if err != nil {
		return
	}
	answer := t.greeting()
	answer.Others = t.node.Members()
	if from.Founders == "" || from.Founders == answer.Founders {
		answer.Refusal = t.node.judge(from.Member)
	}
	if writeGreeting(conn, answer) != nil || answer.Refusal != "" || t.meet(from) != nil || conn.SetDeadline(time.Time{}) != nil {
		return
	}
	for in := bufio.NewReaderSize(conn, 64<<10); ; {
		data, err := readFrame(in, maxMessage)
		m := new(pb.Message)
		if err != nil || proto.Unmarshal(data, m) != nil {
			return
		}
		if m.GetFrom() != from.ID || m.GetTo() != answer.ID || !t.ready.Load() {
			continue
		}
		t.mu.Lock()
		t.lastMessage[from.ID] = time.Now()
		t.mu.Unlock()
		t.node.post(func() { t.node.step(m) })
	}
}

// introduce has some servers, and all that they speak of, greeted again.
func (t *transport) introduce(ids []uint64) {
	t.mu.Lock()
	ids = slices.AppendSeq(ids, maps.Keys(t.told))
	t.mu.Unlock()
	for _, id := range ids {
		if queue := t.queue(id); id != t.node.config.Self.ID && len(queue) == 0 {
			queue <- nil
		}
	}
}

func (t *transport) queue(id uint64) chan *pb.Message {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queues[id] == nil {
		queue := make(chan *pb.Message, 1024)
		t.queues[id] = queue
		go t.deliver(id, queue)
	}
	return t.queues[id]
}

// send is for the loop.
func (t *transport) send(messages []*pb.Message) {
	for _, m := range messages {
		select {
		case t.queue(m.GetTo()) <- m:
		default:
			go t.node.post(func() { t.report(m, false) })
		}
	}
}

func (t *transport) report(m *pb.Message, sent bool) {
	status := raft.SnapshotFinish
	if !sent {
		status = raft.SnapshotFailure
		t.node.raft.ReportUnreachable(m.GetTo())
	}
	if m.GetType() == pb.MsgSnap {
		t.node.raft.ReportSnapshot(m.GetTo(), status)
	}
}

// A link is a connection that messages are sent on.
type link struct {
	net.Conn
	opened time.Time
	broken atomic.Bool
}

// deliver takes a nil message as a request to greet.
func (t *transport) deliver(id uint64, queue chan *pb.Message) {
	var l *link
	var failed time.Time
	var warned bool
	for {
		var m *pb.Message
		select {
		case <-t.ctx.Done():
			return
		case m = <-queue:
		}
		if l != nil && (l.broken.Load() || m == nil && time.Since(l.opened) > 30*t.node.config.Tick) {
			_ = l.Close()
			l = nil
		}
		if l == nil && time.Since(failed) > t.node.config.Tick/2 {
			var err error
			if l, err = t.open(id); err != nil {
				failed = time.Now()
			}
			if err != nil && !warned && t.ctx.Err() == nil {
				t.node.config.Log.Warn("a server cannot be reached", "error", err)
			}
			warned = err != nil
		}
		if m == nil {
			continue
		}
		if sent := l != nil && l.send(m); !sent || m.GetType() == pb.MsgSnap {
			t.node.post(func() { t.report(m, sent) })
		}
	}
}

func (t *transport) open(id uint64) (*link, error) {
	conn, _, err := t.greet(id, t.node.Member(id).Raft)
	if err != nil {
		return nil, err
	}
	l := &link{Conn: conn, opened: time.Now()}
	stop := context.AfterFunc(t.ctx, func() { _ = conn.Close() })
	go func() { // A write would notice only after it had lost a message.
		defer stop()
		_, _ = conn.Read(make([]byte, 1))
		l.broken.Store(true)
		_ = conn.Close()
	}()
	return l, nil
}

func (l *link) send(m *pb.Message) bool {
	data, err := proto.Marshal(m)
	if err != nil || writeFrame(l, data) != nil {
		l.broken.Store(true)
	}
	return !l.broken.Load()
}
