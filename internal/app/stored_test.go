package app

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"yoq/internal/atomicfile"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/training"
)

func TestStoredRuntimeRecordsOpen(t *testing.T) {
	t.Chdir("testdata/stored") // An engine with no directories has its files here.
	m := &Manager{engine: new(engine.Engine)}

	note := backupNote{Release: "64d638699052", Next: time.Date(2026, 3, 1, 2, 0, 0, 0, time.UTC), Failure: "no space left on device"}
	if got, err := atomicfile.Read[backupNote](m.backupNoteFile("shop"), backupNoteVersion); err != nil || got != note {
		t.Errorf("the backups' note is %+v, %v", got, err)
	}
	proxy := proxyOverride{Bind: netip.MustParseAddr("0.0.0.0"), Port: 8088}
	if got, err := atomicfile.Read[proxyOverride](m.overridePath(), overrideVersion); err != nil || got != proxy {
		t.Errorf("the routes' address is %+v, %v", got, err)
	}

	replicas := []RoutedReplica{{
		App: "shop", Service: "web", Run: "8fb744c8a918", Addr: netip.MustParseAddr("10.64.0.66"), Port: 80, Peer: "web.shop.yoq", Withheld: true,
	}}
	routes, err := m.clusterRoutes()
	if err != nil || !slices.Equal(routes.Replicas, replicas) {
		t.Fatalf("the cluster's routes are %+v, %v", routes, err)
	}
	if got := routes.services(); len(got) != 1 || got[0].Healthy != 1 || len(got[0].Routes) != 1 || got[0].Routes[0].Host != "shop.test" {
		t.Errorf("the routed services are %+v", got)
	}
}

func TestStoredJobOpens(t *testing.T) {
	progress := training.Progress{
		State: training.Pending, Ranks: 4, Attempt: 3, Restarts: 2, Prepared: true,
		Checkpoint: "step_8", Failure: "rank 1 exited with status 137", Waiting: "2 GPUs are free",
	}
	updated := time.Date(2026, 3, 1, 2, 0, 0, 0, time.UTC)
	recordColumn, recordErr := os.ReadFile("testdata/stored/job-record.json")
	progressColumn, progressErr := os.ReadFile("testdata/stored/job-progress.json")
	job, err := decodeJob(state.Job{App: "example", Name: "fit", Record: recordColumn, Progress: progressColumn})
	if err := errors.Join(recordErr, progressErr, err); err != nil {
		t.Fatal(err)
	}
	if job.ID != "64d638699052" || job.Progress != progress || !job.Updated.Equal(updated) || job.GPUs() != 8 {
		t.Errorf("the job is %+v", job)
	}
	if spec := job.Spec(); spec.Data.Dataset != "/state/points" || spec.Checkpoint.Path != "/state/checkpoints" || spec.Checkpoint.Keep != 2 {
		t.Errorf("its data are %+v, and its checkpoints %+v", spec.Data, spec.Checkpoint)
	}
}
