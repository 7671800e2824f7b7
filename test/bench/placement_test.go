//go:build bench

package bench

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"yoq/internal/app"
	"yoq/internal/cluster"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	settings "yoq/internal/container"
	"yoq/internal/engine"
	"yoq/test/testhost"
)

// TestPlacement has three real servers, in one process and each with its own synced log. The agents are
// simulated: goroutines that call the leader without HTTP, and report each assignment as running, with no address.
// A placement counts once a majority has it and its agent has reported it.
func TestPlacement(t *testing.T) {
	const agents, containers, replicas, target = 5_000, 100_000, 50, 4_000
	testhost.Run(t, benchHost, func(t *testing.T, h *testhost.Host) {
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		defer running.Wait()
		defer stop()
		leader := startServers(ctx, t, h, &running)

		keys := make([]string, agents)
		concurrently(t, agents, func(i int) error {
			keys[i] = rand.Text()
			_, err := leader.Register(wire.Registration{Address: fmt.Sprintf("10.1.%d.%d", i>>8, i&255), CPUCores: 24, MemoryMB: 16 << 10, Role: wire.RoleAgent}, keys[i], 0)
			return err
		})
		var joined sync.WaitGroup
		joined.Add(agents)
		for _, key := range keys {
			running.Go(func() { simulateAgent(ctx, t, leader, key, sync.OnceFunc(joined.Done)) })
		}
		joined.Wait()

		began := time.Now()
		concurrently(t, containers, func(i int) error {
			role := &settings.Role{App: fmt.Sprint("app", i/replicas), Kind: settings.Service, Name: "web", Replica: 1 + i%replicas}
			r := app.Replica{CPU: 1000, MemoryMB: 256}
			r.Name, r.Config = fmt.Sprint(role.App, "-web-", role.Replica), settings.Config{Image: testhost.Nginx, Role: role}
			_, err := leader.Launch(ctx, r, true)
			return err
		})
		rate := containers / time.Since(began).Seconds()

		nodes, err := leader.Agents(false)
		check(t, err)
		var placed int64
		for _, n := range nodes {
			if placed += n.Containers; n.Status != "active" || n.CPUUsed > n.CPUCores {
				t.Fatalf("a node is %+v", n)
			}
		}
		if placed != containers {
			t.Fatalf("the nodes have %d containers", placed)
		}
		syncs := syncRate(t, h.Work)
		report(t, row{
			yoq: fmt.Sprintf("%.0f/s", rate), baseline: fmt.Sprintf("%.0f synced appends/s", syncs), ratio: rate / syncs,
			target: fmt.Sprintf("%d/s", target), missed: rate < target,
		})
	})
}

func startServers(ctx context.Context, t *testing.T, h *testhost.Host, running *sync.WaitGroup) (leader *cluster.Leader) {
	e, err := engine.Open(ctx, filepath.Join(h.Work, "home"))
	check(t, err)
	t.Cleanup(func() { check(t, e.DB().Close()) })
	config := cluster.Config{
		Engine: e, Log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})),
		JoinToken: rand.Text() + rand.Text(), APIToken: rand.Text(), OfflineAfter: 15 * time.Second, Alive: func(string) bool { return false },
		Ranges: wire.DefaultRanges(),
	}
	config.Ranges.Nodes, config.Ranges.Containers = netip.MustParsePrefix("10.40.0.0/16"), netip.MustParsePrefix("10.64.0.0/10")
	var servers []*cluster.Server
	addrs := map[uint64]string{1: "127.0.0.1:9701", 2: "127.0.0.1:9702", 3: "127.0.0.1:9703"}
	for id, addr := range addrs {
		config.Peers = maps.Clone(addrs)
		delete(config.Peers, id)
		config.Self, config.Dir = consensus.Member{ID: id, Raft: addr, API: "127.0.0.1:1"}, filepath.Join(h.Work, fmt.Sprint("server", id))
		config.Raft, err = net.Listen("tcp", addr)
		check(t, err)
		s, err := cluster.Open(config)
		check(t, err)
		servers = append(servers, s)
		running.Go(func() {
			if err := s.Run(ctx); err != nil {
				t.Error(err)
			}
		})
	}
	h.Eventually(func() (err error) {
		for _, s := range servers {
			if leader, err = s.Leader(ctx); err == nil {
				break
			}
		}
		return err
	})
	return leader
}

// concurrently stands for a thousand clients.
func concurrently(t *testing.T, n int, do func(i int) error) {
	var clients errgroup.Group
	var next atomic.Int64
	for range 1000 {
		clients.Go(func() (err error) {
			for i := int(next.Add(1)); i <= n && err == nil; i = int(next.Add(1)) {
				err = do(i - 1)
			}
			return err
		})
	}
	check(t, clients.Wait())
}

func simulateAgent(ctx context.Context, t *testing.T, leader *cluster.Leader, key string, joined func()) {
	defer joined()
	id, beat := wire.NodeID(key), wire.Heartbeat{Replicas: []wire.Replica{}}
	for {
		_, err := leader.Heartbeat(id, key, beat)
		untilNextBeat, cancel := context.WithTimeout(ctx, 5*time.Second)
		orders, ordersErr := leader.Orders(untilNextBeat, id, key, beat.Cursor)
		due := untilNextBeat.Err() != nil
		switch cancel(); {
		case ctx.Err() != nil:
			return
		case err != nil || ordersErr != nil && !due:
			t.Error(err, ordersErr)
			return
		case ordersErr != nil: // It has been told all there is.
			joined()
			continue
		}
		if beat.Cursor = orders.Cursor; orders.Work != nil {
			beat.Replicas = make([]wire.Replica, len(orders.Work.Assignments))
			for i, a := range orders.Work.Assignments {
				beat.Replicas[i] = wire.Replica{ID: a.ID, Revision: a.Revision, Run: a.Run, Status: engine.Running}
			}
		}
	}
}

// syncRate is the most that a log could do on this disk if it synced each placement by itself.
func syncRate(t *testing.T, dir string) float64 {
	const appends = 1000
	log, err := os.Create(filepath.Join(dir, "appends"))
	check(t, err)
	defer log.Close()
	began := time.Now()
	for range appends {
		_, err := log.Write(make([]byte, 512))
		check(t, err)
		check(t, log.Sync())
	}
	return appends / time.Since(began).Seconds()
}
