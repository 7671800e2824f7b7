package cluster

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"yoq/internal/app"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/state"
	"yoq/manifest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A rig is a lone server with a real log. The test plays its agents, which are of another make.
type rig struct {
	*Leader
	t *testing.T
}

func newRig(t *testing.T) rig {
	e, err := engine.Open(t.Context(), filepath.Join(t.TempDir(), "home"))
	check(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	s, err := Open(Config{
		Engine: e, Dir: t.TempDir(), Log: slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})),
		JoinToken: rand.Text() + rand.Text(), APIToken: rand.Text(), Self: consensus.Member{ID: 1, Raft: listener.Addr().String()}, Raft: listener,
		Ranges: wire.DefaultRanges(), OfflineAfter: time.Hour, Alive: func(string) bool { return false },
	})
	check(t, err)
	ended := make(chan error)
	go func() { ended <- s.Run(t.Context()) }()
	t.Cleanup(func() { check(t, errors.Join(<-ended, e.DB().Close())) })
	for began := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		if l, err := s.Leader(t.Context()); err == nil {
			return rig{l, t}
		} else if time.Since(began) > time.Minute {
			t.Fatal(err)
		}
	}
}

func (r rig) join(labels string) (id string) {
	r.t.Helper()
	welcome, err := r.Register(wire.Registration{Address: "192.0.2.9", CPUCores: 8, MemoryMB: 4096, GPUModel: "A100", Labels: labels}, "", 0)
	check(r.t, err)
	check(r.t, r.beat(welcome.ID, "{}"))
	return welcome.ID
}

func (r rig) beat(node, text string) error {
	var beat wire.Heartbeat
	check(r.t, json.Unmarshal([]byte(text), &beat))
	_, err := r.Heartbeat(node, "", beat)
	return err
}

func replica(number int) app.Replica {
	r := app.Replica{CPU: 1000, MemoryMB: 256}
	r.Name, r.Config.Role = fmt.Sprint("web-", number), &container.Role{App: "app", Kind: container.Service, Name: "web", Replica: number}
	return r
}

func (r rig) assignments(node string) []wire.AssignmentSummary {
	r.t.Helper()
	all, err := r.Assignments(node)
	check(r.t, err)
	return all
}

// start does what an agent would: it waits for something to be pending, and says that it runs.
func (r rig) start(node, id string) {
	r.t.Helper()
	var started errgroup.Group
	started.Go(func() error { return r.StartAfter(r.t.Context(), id, nil) })
	check(r.t, r.Until(r.t.Context(), func() (bool, error) {
		return slices.ContainsFunc(r.assignments(node), func(a wire.AssignmentSummary) bool { return a.ID == id && a.Status == "pending" }), nil
	}))
	check(r.t, r.ReportStatus(node, "", id, "running", ""))
	check(r.t, started.Wait())
}

func (r rig) refuses(reason string, asked app.Replica) {
	r.t.Helper()
	if _, err := r.Launch(r.t.Context(), asked, false); !strings.Contains(fmt.Sprint(err), reason) {
		r.t.Errorf("got %v, not %q", err, reason)
	}
}

func TestReportedUsageCounts(t *testing.T) {
	r := newRig(t)
	node := r.join("")
	used := func(want string) {
		t.Helper()
		agents, err := r.Agents(false)
		check(t, err)
		if a := agents[0]; fmt.Sprint(a.CPUUsed, a.MemoryUsedMB, a.Containers, a.GPUUsed, a.GPUCount) != want {
			t.Errorf("the node is %+v, not %s", a, want)
		}
	}
	withGPU := replica(2)
	withGPU.Config.GPUs = &gpu.Request{Count: 1, Model: "a100"}
	for _, c := range [][2]string{
		{`{}`, "without such GPUs free"},
		{`{"gpu_count": 2, "gpu_used": 2}`, "without such GPUs free"},
		{`{"gpu_health": "unhealthy"}`, "without such GPUs free"},
		{`{"cpu_used": 7.5}`, "with less than 1 processors free"},
		{`{"memory_used_mb": 4000}`, "with less than 256 MiB free"},
		{`{"containers": 253}`, "out of addresses"},
		{`{"gpu_count": 0}`, "without such GPUs free"},
	} {
		check(t, r.beat(node, c[0]))
		r.refuses(c[1], withGPU)
	}

	check(t, r.beat(node, `{"cpu_used": 6.5, "memory_used_mb": 100, "containers": 3, "gpu_count": 2, "gpu_used": 1, "gpu_health": "warning"}`))
	used("6.5 100 3 1 2")
	id, err := r.Launch(t.Context(), withGPU, false)
	check(t, err)
	r.refuses("with less than 1 processors free", replica(3)) // The report has yet to count the first.
	r.start(node, id)
	if got := r.assignments(node)[0].GPUs; !slices.Equal(got, []string{"1"}) {
		t.Errorf("it has the GPUs %q", got)
	}
	check(t, r.beat(node, `{"cpu_used": 2, "memory_used_mb": 10, "gpu_health": "fine"}`))
	used("2 256 1 1 2")

	for _, text := range []string{`{"cpu_used": -1}`, `{"cpu_used": 1e30}`, `{"gpu_count": 1000000}`} {
		if r.beat(node, text) == nil {
			t.Error("accepted", text)
		}
	}
	used("2 256 1 1 2")
}

func TestAgentOfAnotherMakeIsToldToStartAndStop(t *testing.T) {
	r := newRig(t)
	node := r.join("")
	rank := replica(1)
	rank.Config.Env = []string{"MASTER_ADDR=web-1", "MASTER_PORT=29500", "WORLD_SIZE=1", "RANK=0"}
	ids, err := r.Assemble(t.Context(), app.Gang{Members: []app.Replica{rank}, Ranks: 1})
	check(t, err)
	if early := r.assignments(node); len(early) > 0 {
		t.Errorf("before it is to start, there is %+v", early)
	}
	r.start(node, ids[0])
	const gang = `"gang_rank":0,"gang_world_size":1,"gang_master_addr":"web-1","gang_master_port":29500`
	if text, _ := json.Marshal(r.assignments(node)); !strings.Contains(string(text), gang) {
		t.Errorf("the assignments are %s", text)
	}

	check(t, r.Rename(t.Context(), ids[0], "other"))
	check(t, r.Halt(t.Context(), ids[0], nil))
	if status := r.assignments(node)[0].Status; status != "stopped" {
		t.Errorf("once halted, it is %s", status)
	}
	check(t, r.Discard(t.Context(), engine.Container{Container: state.Container{ID: ids[0]}}))
	if agents, err := r.Agents(false); err != nil || agents[0].Containers != 0 {
		t.Errorf("once it is removed, the nodes are %+v (%v)", agents, err)
	}
}

func TestRefusedRemovalLeavesVolumesWithTheirNode(t *testing.T) {
	r := newRig(t)
	home, other := r.join("disk=ssd"), r.join("")
	db := replica(1)
	db.Volumes, db.RequiredLabels = []app.Volume{{Name: "data"}}, "disk=ssd"
	_, err := r.Launch(t.Context(), db, false)
	check(t, err)
	_, err = r.editNode(home, func(record *nodeRecord) { record.Offline = true })
	check(t, err)

	if err := r.RemoveNode(home); !strings.Contains(fmt.Sprint(err), "without the labels") {
		t.Fatalf("got %v", err)
	}
	check(t, r.SetLabels(other, "disk=ssd"))
	r.refuses("volume data is on node "+home, db)

	check(t, r.RemoveNode(home))
	if pin := r.server.node.Get(volumeTable + "/data"); !strings.Contains(string(pin), other) {
		t.Errorf("the volume is at %s", pin)
	}
}

// The leader may lack a time zone that the client has.
func TestCronThatCannotBeScheduledSaysWhy(t *testing.T) {
	r := newRig(t)
	r.join("")
	tick := manifest.Cron{Workload: manifest.Workload{Name: "tick", Image: "/srv/root"}, Schedule: "@daily", Timezone: "Mars/Olympus"}
	_, err := r.Apps.Apply(t.Context(), &manifest.App{Snapshot: manifest.Snapshot{App: "app", Crons: []manifest.Cron{tick}}}, app.Options{})
	check(t, err)
	statuses, err := r.Apps.Survey(t.Context(), nil, true)
	if err != nil || !strings.Contains(statuses[0].Cause, "unknown time zone") {
		t.Errorf("the status is %+v (%v)", statuses, err)
	}
}
