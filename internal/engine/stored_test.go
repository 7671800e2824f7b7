package engine

import (
	"reflect"
	"testing"

	"yoq/internal/atomicfile"
	"yoq/internal/container"
	"yoq/internal/gpu"
	"yoq/internal/probe"
	"yoq/internal/state"
	"yoq/runtime"
)

// A container may outlive the yoq that wrote its run directory.
func TestStoredRunRecordsOpen(t *testing.T) {
	e := &Engine{run: "testdata/stored"}
	row := state.Container{ID: "8fb744c8a918", Config: container.Config{Probe: new(container.Probe), Peer: container.PeerWarn}}

	claim := gpuClaim{Holder: "web", UUIDs: []string{"GPU-u1"}, Indexes: []int{1}, Share: gpu.MPS, Env: []string{"CUDA_VISIBLE_DEVICES=0"}}
	if got, err := claimIn(e.run.Container(row.ID)); err != nil || !reflect.DeepEqual(got, claim) {
		t.Errorf("the container's GPUs are %+v, %v", got, err)
	}
	served := gpuClaim{UUIDs: []string{"GPU-u1", "GPU-u2"}}
	if got, err := claimIn(e.mps().Dir); err != nil || !reflect.DeepEqual(got, served) {
		t.Errorf("the GPUs of MPS are %+v, %v", got, err)
	}
	health := probe.Health{State: probe.Unhealthy, Failures: 3, Cause: "no answer within 1s", Announced: true}
	if got := e.healthOf(row); got != health {
		t.Errorf("the health is %+v", got)
	}
	const warning = "tls.peer: port 80 does not speak TLS"
	if got := e.PeerWarning(Container{Container: row, run: new(runtime.Container)}); got != warning {
		t.Errorf("the warning is %q", got)
	}
	files := handoutRecord{Dir: "/dev/.yoq", Device: 68, Versions: map[string]int{"/etc/site.conf": 2}}
	if got, err := atomicfile.Read[handoutRecord](e.handoutRecordOf(row.ID), handoutVersion); err != nil || !reflect.DeepEqual(got, files) {
		t.Errorf("the handed-out files are %+v, %v", got, err)
	}
}
