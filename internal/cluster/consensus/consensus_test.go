package consensus

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"yoq/internal/cluster/trust"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("never:", what)
		}
	}
}

// A rig is servers on loopback, with real logs.
type rig struct {
	*testing.T
	dir     string
	addrs   map[uint64]string
	servers map[uint64]*server
}

type server struct {
	*Node
	cancel context.CancelFunc
	result chan error
	lead   *Term
}

func newRig(t *testing.T, ids ...uint64) *rig {
	t.Parallel()
	r := &rig{T: t, dir: t.TempDir(), addrs: map[uint64]string{}, servers: map[uint64]*server{}}
	t.Cleanup(func() {
		for id := range r.servers {
			r.stop(id)
		}
	})
	for _, id := range ids {
		r.start(id, ids...)
	}
	return r
}

var nextHost = make(chan int, 250)

func init() {
	for i := range cap(nextHost) {
		nextHost <- i + 2
	}
}

// addr gives each server an address of its own, so that no other socket takes its port while it is down.
func (r *rig) addr(id uint64) string {
	if r.addrs[id] == "" {
		r.addrs[id] = fmt.Sprintf("127.97.0.%d:9700", <-nextHost)
	}
	return r.addrs[id]
}

func (r *rig) config(id uint64, peers ...uint64) Config {
	config := Config{
		Self: Member{ID: id, Raft: r.addr(id)}, Peers: map[uint64]string{}, Dir: filepath.Join(r.dir, fmt.Sprint(id)),
		Identity: trust.Bearer([32]byte{1}), Log: slog.New(slog.DiscardHandler), Tick: 20 * time.Millisecond, LogBytes: 8 << 10,
	}
	for _, peer := range peers {
		if peer != id {
			config.Peers[peer] = r.addr(peer)
		}
	}
	check(r.T, os.MkdirAll(config.Dir, 0o700))
	return config
}

func (r *rig) start(id uint64, peers ...uint64) *server {
	config := r.config(id, peers...)
	var err error
	config.Listener, err = net.Listen("tcp", r.addr(id))
	check(r.T, err)
	s := &server{result: make(chan error, 1)}
	s.Node, err = Open(config)
	check(r.T, err)
	var ctx context.Context
	ctx, s.cancel = context.WithCancel(context.Background())
	go func() { s.result <- s.Run(ctx) }()
	r.servers[id] = s
	return s
}

func (r *rig) stop(id uint64) {
	r.servers[id].cancel()
	check(r.T, <-r.servers[id].result)
	delete(r.servers, id)
}

func (r *rig) expectRefusal(id uint64, text string) {
	r.Helper()
	if err := <-r.servers[id].result; err == nil || !strings.Contains(err.Error(), text) {
		r.Errorf("server %d ended with %v, want %q", id, err, text)
	}
	delete(r.servers, id)
}

func (r *rig) leader() (leader *server) {
	r.Helper()
	eventually(r.T, "a leader", func() bool {
		for _, leader = range r.servers {
			select {
			case leader.lead = <-leader.Terms():
			default:
			}
			if leader.lead != nil && leader.lead.Confirm() == nil {
				return true
			}
		}
		return false
	})
	return leader
}

// retry repeats what a busy machine has interrupted with an election.
func (r *rig) retry(do func(*server) error) error {
	for {
		if err := do(r.leader()); !errors.Is(err, ErrDeposed) {
			return err
		}
	}
}

func (r *rig) write(from, to int) {
	check(r.T, r.retry(func(s *server) error {
		var last *Promise
		for i := from; i < to; i++ {
			last = s.lead.Submit(Put(fmt.Sprint("n/", i), i), Change{Key: fmt.Sprint("gone/", i-1)}, Put(fmt.Sprint("gone/", i), i))
		}
		return last.Wait()
	}))
}

func (r *rig) expectAll(n int) {
	r.Helper()
	for id, s := range r.servers {
		eventually(r.T, fmt.Sprint("all keys on server ", id), func() bool { return len(s.Table("n")) == n && len(s.Table("gone")) == 1 })
	}
}

func TestSnapshotsCatchUpAndOutlastRestarts(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	r.write(0, 10)
	r.stop(3)
	for i := range 10 {
		r.write(10+100*i, 110+100*i)
	}
	eventually(t, "compaction", func() bool {
		s, first := r.leader(), uint64(0)
		_ = s.ask(func() (err error) { first, err = s.memory.FirstIndex(); return err })
		return first > 100
	})
	r.start(3)
	r.expectAll(1010)
	for id := range uint64(3) {
		r.stop(id + 1)
		if files, _ := filepath.Glob(filepath.Join(r.dir, fmt.Sprint(id+1), "snapshot.*")); len(files) == 0 || len(files) > 2 || strings.HasSuffix(files[0], ".1") {
			t.Errorf("server %d has the snapshots %v", id+1, files)
		}
	}
	r.start(2)
	r.start(3)
	r.write(1010, 1011)
	r.expectAll(1011)
}

func TestServersComeAndGo(t *testing.T) {
	r := newRig(t, 1)
	r.write(0, 5)
	r.start(2, 1)
	r.start(3, 1)
	eventually(t, "three voters", func() bool { return len(r.leader().Status().Voters) == 3 })
	r.expectAll(5)

	eventually(t, "a step down", func() bool {
		s := r.leader()
		if s.config.Self.ID == 1 {
			_ = s.StepDown(t.Context())
		}
		return s.config.Self.ID != 1
	})
	eventually(t, "the removal", func() bool {
		s := r.leader()
		if s.config.Self.ID == 1 {
			_ = s.StepDown(t.Context())
		} else {
			_ = s.lead.Remove(t.Context(), 1)
		}
		return slices.Equal(s.Status().Voters, []uint64{2, 3})
	})
	r.expectRefusal(1, "was removed")
	r.write(5, 6)
	r.expectAll(6)

	r.stop(3)
	check(t, os.RemoveAll(filepath.Join(r.dir, "3")))
	r.start(3, 2)
	r.expectRefusal(3, "another log")
}

func TestAMinorityAcknowledgesNothing(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	leader := r.leader()
	for id, s := range r.servers {
		if s != leader {
			r.stop(id)
		}
	}
	if write, read := leader.lead.Submit(Put("n/1", 1)).Wait(), leader.lead.Confirm(); !errors.Is(write, ErrDeposed) || !errors.Is(read, ErrDeposed) || leader.Get("n/1") != nil {
		t.Errorf("alone, a write gave %v and a read %v", write, read)
	}
}

func TestAStalledLeaderSendsClientsAway(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	leader, disk := r.leader(), make(chan struct{})
	leader.post(func() { <-disk })
	write, read := leader.lead.Submit(Put("lost/1", 1)).Wait(), leader.lead.Confirm()
	if !errors.Is(write, ErrDeposed) || !errors.Is(read, ErrDeposed) || leader.Status().Leader == leader.config.Self.ID {
		t.Errorf("a write gave %v and a read %v, and it says %+v", write, read, leader.Status())
	}
	close(disk)
	r.write(0, 1)
	r.expectAll(1)
}

func TestALogFromACopyIsRefused(t *testing.T) {
	r := newRig(t, 1, 2, 3)
	dir, older := filepath.Join(r.dir, "3"), filepath.Join(r.dir, "older")
	r.write(0, 1)
	r.expectAll(1)
	r.stop(3)
	check(t, os.CopyFS(older, os.DirFS(dir)))
	// Only a leader that has lasted knows how much the server had, and a busy machine holds elections.
	for n := 2; ; n++ {
		r.start(3)
		r.write(n-1, n)
		r.expectAll(n)
		r.stop(3)
		check(t, errors.Join(os.RemoveAll(dir), os.CopyFS(dir, os.DirFS(older))))
		s := r.start(3)
		eventually(t, "a refusal or an election", func() bool { return len(s.result) > 0 || len(s.Table("n")) == n })
		if len(s.result) > 0 {
			r.expectRefusal(3, "lost the end of its log")
			return
		}
		r.stop(3)
	}
}

func TestADamagedLogIsRefused(t *testing.T) {
	r := newRig(t, 1)
	r.write(0, 3)
	r.stop(1)
	for _, harm := range []string{
		"rm snapshot.*", "truncate -s 0 snapshot.*", "truncate -s 3 snapshot.*", "truncate -s 8192 raft.db",
		"dd if=/dev/zero of=raft.db bs=4096 count=1 conv=notrunc", "dd if=/dev/zero of=raft.db bs=4096 count=1 seek=1 conv=notrunc",
	} {
		config := r.config(1)
		config.Dir = t.TempDir()
		check(t, os.CopyFS(config.Dir, os.DirFS(r.config(1).Dir)))
		cmd := exec.Command("sh", "-c", harm)
		cmd.Dir = config.Dir
		check(t, cmd.Run())
		n, err := Open(config)
		if err == nil {
			_, err = n.disk.load()
			check(t, n.disk.close())
		}
		if err == nil || !strings.Contains(err.Error(), replaceServer) {
			t.Errorf("after %q: %v", harm, err)
		}
	}
}

func TestALogKeepsToItsServer(t *testing.T) {
	r := newRig(t, 1)
	r.write(0, 1)
	r.stop(1)
	otherID, otherToken := r.config(1), r.config(1)
	otherID.Self.ID, otherToken.Identity = 2, trust.Bearer([32]byte{2})
	for want, config := range map[string]Config{"--id 1": otherID, "another join token": otherToken} {
		if _, err := Open(config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := decode([]byte{format + 1}); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a newer command gave %v", err)
	}
}
