package bpf

import (
	"testing"

	"github.com/cilium/ebpf/btf"
)

func TestKernelTypesRelocateAsTheWholeBTFDoes(t *testing.T) {
	spec, err := loadStorageMetrics()
	must(t, err)
	var relocations []*btf.CORERelocation
	for _, ins := range spec.Programs["storage_metrics"].Instructions {
		if r := btf.CORERelocationMetadata(&ins); r != nil {
			relocations = append(relocations, r)
		}
	}
	fixups := func(kernel *btf.Spec, err error) []btf.COREFixup {
		must(t, err)
		fixups, err := btf.CORERelocate(relocations, []*btf.Spec{kernel}, spec.ByteOrder, new(btf.Builder).Add)
		must(t, err)
		return fixups
	}
	got, want := fixups(kernelTypes(spec.Types)), fixups(btf.LoadKernelSpec())
	if len(want) == 0 {
		t.Fatal("the program has no relocations")
	}
	for i, r := range relocations {
		if got[i] != want[i] {
			t.Errorf("%v: got %v, want %v", r, &got[i], &want[i])
		}
	}
}
