package runtime

import (
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/cgroup"
	"yoq/internal/proc"
)

// A container may outlive the yoq that wrote its run directory.
func TestStoredRunOpens(t *testing.T) {
	const dir, boot = "testdata/stored", "bfb61fc7-5523-4f3b-9809-ac9d96065183"
	want := state{
		Init:       proc.Identity{PID: 229, Start: 3326584, Boot: boot},
		Supervisor: proc.Identity{PID: 228, Start: 3326583, Boot: boot},
		Cgroup: cgroup.Group{
			Unified: "/sys/fs/cgroup/unified/yoq-8fb744c8a918-228.scope/container",
			V1:      map[string]string{"memory": "/sys/fs/cgroup/memory/yoq-8fb744c8a918"},
			Scope:   "yoq-8fb744c8a918-228.scope",
		},
		Namespaces: unix.CLONE_NEWNS | unix.CLONE_NEWPID,
		Terminal:   true,
		OpenStdin:  true,
	}
	if got, err := Load(dir); err != nil || !reflect.DeepEqual(got.state, want) {
		t.Errorf("the run is %+v, %v", got, err)
	}
	const allowAll = "\x06\x00\x00\x00\x00\x00\xff\x7f"
	if got, err := atomicfile.Read[[]byte](filepath.Join(dir, filterFile), stateVersion); err != nil || string(got) != allowAll {
		t.Errorf("the filter is %q, %v", got, err)
	}
	if got := ExitOf(dir); got.Code != 137 || !got.OOMKilled || !got.Time.Equal(time.Unix(1798009983, 410)) {
		t.Errorf("the exit is %+v", got)
	}
}
