//go:build bench

package bench

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"

	"yoq/test/testhost"
)

// TestIdleMemory measures what each of 50 idle containers costs, beyond its own processes.
func TestIdleMemory(t *testing.T) {
	const containers = 50
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		for range containers {
			h.Yoq("run", "-d", testhost.Busybox, "sleep", "3600")
		}
		ours := megabytesOutsideContainers(t, h) / containers
		removeAll(h)
		h.StopKeeper()

		podman := newPodman(t, h)
		for range containers {
			podman.run("-d", testhost.Busybox, "sleep", "3600")
		}
		theirs := megabytesOutsideContainers(t, h) / containers
		podman.do("rm", "--all", "--force", "--time", "0")

		report(t, row{fmt.Sprintf("%.2f MB", ours), fmt.Sprintf("podman %.2f MB", theirs), theirs / ours, "at most 8 MB", ours > 8})
	})
}

var pssLine = regexp.MustCompile(`(?m)^Pss:\s+(\d+) kB`)

// megabytesOutsideContainers adds up the PSS of keeper, supervisors, pasta and their like.
func megabytesOutsideContainers(t *testing.T, h *testhost.Host) float64 {
	var kibibytes int
	for _, p := range h.Processes() {
		if p.Contained && p.Command == "sleep 3600" {
			continue
		}
		rollup, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", p.PID))
		if pss := pssLine.FindSubmatch(rollup); pss != nil { // Or it has exited since.
			n, err := strconv.Atoi(string(pss[1]))
			check(t, err)
			kibibytes += n
		}
	}
	if kibibytes == 0 {
		t.Fatal("found no process to measure")
	}
	return float64(kibibytes) * 1024 / 1e6
}
