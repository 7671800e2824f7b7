package bpf

import (
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
)

// openObjects counts this process's descriptors of maps, programs and types.
func openObjects() (n int) {
	fds, _ := filepath.Glob("/proc/self/fd/*")
	for _, fd := range fds {
		if to, _ := os.Readlink(fd); strings.HasPrefix(to, "anon_inode:bpf") || to == "anon_inode:btf" {
			n++
		}
	}
	return n
}

func TestFailedLoadLeavesNothingOpen(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // A finalizer would hide a leak.
	for want, spoil := range map[string]func(*ebpf.CollectionSpec){
		"map flows":       func(s *ebpf.CollectionSpec) { s.Maps[netMapFlows].MaxEntries = 0 },
		"map pairs":       func(s *ebpf.CollectionSpec) { s.Maps[netMapPairs].MaxEntries = 0 },
		"program metrics": func(s *ebpf.CollectionSpec) { s.Programs[netProgMetrics].Type = ebpf.XDP },
		"program policy":  func(s *ebpf.CollectionSpec) { s.Programs[netProgPolicy].Type = ebpf.XDP },
	} {
		spec, err := smallSpec()
		must(t, err)
		spoil(spec)
		before := openObjects()
		_, err = loadConcurrently(spec, netMapFlows, nil)
		wantError(t, err, want+": ")
		if leaked := openObjects() - before; leaked > 0 {
			t.Errorf("a bad %s left %d descriptors open", want, leaked)
		}
	}
}
