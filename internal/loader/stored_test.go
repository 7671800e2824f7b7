package loader

import (
	"reflect"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"yoq/internal/atomicfile"
	"yoq/internal/proc"
)

func TestStoredRecordsOpen(t *testing.T) {
	grants := []grant{
		{Kind: kindNetwork, Programs: []ebpf.ProgramID{41, 42}, Maps: map[ebpf.MapID]btf.ID{7: 90, 8: 90}},
		{Kind: kindStorage, Programs: []ebpf.ProgramID{43}, Maps: map[ebpf.MapID]btf.ID{9: 91}},
	}
	if got, err := openLedger("testdata/stored", 1000); err != nil || !reflect.DeepEqual(got.grants, grants) {
		t.Errorf("the ledger is %+v, %v", got, err)
	}
	process := proc.Identity{PID: 229, Start: 3326583, Boot: "bfb61fc7-5523-4f3b-9809-ac9d96065183"}
	if got, err := atomicfile.Read[proc.Identity]("testdata/stored/by-hand", byHandVersion); err != nil || got != process {
		t.Errorf("the loader started by hand is %+v, %v", got, err)
	}
}
