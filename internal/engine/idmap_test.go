package engine

import (
	"flag"
	"testing"

	"github.com/opencontainers/runtime-spec/specs-go"
	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestKeepingIDLosesNoID(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		identity, total := []specs.LinuxIDMapping{{Size: 1}}, uint32(1)
		for _, size := range rapid.SliceOfN(rapid.Uint32Range(1, 6), 0, 3).Draw(t, "subordinate ranges") {
			identity = append(identity, specs.LinuxIDMapping{ContainerID: total, HostID: total, Size: size})
			total += size
		}
		own := rapid.Uint32Range(1, 25).Draw(t, "uid")

		// The kernel refuses a map in which either side overlaps.
		hostOf, used := map[uint32]uint32{}, map[uint32]bool{}
		for _, r := range keepingID(identity, own) {
			for i := range r.Size {
				if _, twice := hostOf[r.ContainerID+i]; twice || used[r.HostID+i] || r.HostID+i >= total {
					t.Fatalf("%+v overlaps, or is not ours", r)
				}
				hostOf[r.ContainerID+i], used[r.HostID+i] = r.HostID+i, true
			}
		}
		if host, mapped := hostOf[own]; !mapped || host != 0 || len(used) != int(total) {
			t.Fatalf("the map is %v", hostOf)
		}
		for inner, host := range hostOf {
			if inner != host && inner != own && inner != 0 {
				t.Fatalf("id %d moved to %d", host, inner)
			}
		}
	})
}
