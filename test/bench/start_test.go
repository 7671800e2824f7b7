//go:build bench

package bench

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

func reportSpeedUp(t *testing.T, ours, theirs samples, atLeast float64) {
	t.Helper()
	reportAgainst(t, "podman", ours, theirs, atLeast)
}

func reportAgainst(t *testing.T, peer string, ours, theirs samples, atLeast float64) {
	t.Helper()
	ratio := theirs.over(ours)
	report(t, row{ours.String(), peer + " " + theirs.String(), ratio, fmt.Sprintf("at least %gx", atLeast), ratio < atLeast})
}

// compareRuns times `run --rm busybox true`. The two take turns, so that a
// change in the machine's load meets both. The first run of a turn is not
// timed: it would pay for the kernel's clean-up after the other's.
func compareRuns(t *testing.T, h *testhost.Host, beforeYoq func()) (ours, theirs samples) {
	podman := newPodman(t, h)
	runYoq := func() { h.Yoq("run", "--rm", testhost.Busybox, "true") }
	runPodman := func() { podman.run("--rm", testhost.Busybox, "true") }
	for range 3 {
		runYoq()
		for range 15 {
			beforeYoq()
			ours.time(runYoq)
		}
		runPodman()
		for range 4 {
			theirs.time(runPodman)
		}
	}
	return ours, theirs
}

func TestWarmRun(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		ours, theirs := compareRuns(t, h, func() {})
		reportSpeedUp(t, ours, theirs, 8)
	})
}

func TestRunWithNoKeeper(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		ours, theirs := compareRuns(t, h, h.StopKeeper)
		reportSpeedUp(t, ours, theirs, 1)
	})
}

// TestColdPull times the 38 layers of redis from an empty store to the end of their first run.
func TestColdPull(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		podman := newPodman(t, h)
		var ours, theirs samples
		for range 3 {
			unix.Sync() // Neither is to flush what the other wrote.
			ours.time(func() { h.Yoq("run", "--rm", testhost.Redis, "redis-server", "--version") })
			h.Yoq("rmi", testhost.Redis)
			h.Yoq("prune")

			unix.Sync()
			theirs.time(func() { podman.run("--rm", testhost.Redis, "redis-server", "--version") })
			podman.do("rmi", testhost.Redis)
		}
		reportSpeedUp(t, ours, theirs, 3)
	})
}

// TestCrowdedStart compares `run -d` beside 249 containers with the same beside none.
func TestCrowdedStart(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		start := func() { h.Yoq("run", "-d", testhost.Busybox, "sleep", "3600") }
		startOneMore := func() (times samples) {
			for range 21 {
				times.time(func() { h.Yoq("run", "-d", "--name", "timed", testhost.Busybox, "sleep", "3600") })
				h.Yoq("rm", "-f", "timed")
			}
			return times
		}
		h.Yoq("run", "--rm", testhost.Busybox, "true")
		first := startOneMore()
		for range 249 {
			start()
		}
		last := startOneMore()
		removeAll(h)

		ratio := last.over(first)
		report(t, row{last.String(), "the first " + first.String(), ratio, "at most 1.5x", ratio > 1.5})
	})
}

func removeAll(h *testhost.Host) {
	h.Yoq(append([]string{"rm", "-f"}, strings.Fields(h.Yoq("ps", "-aq"))...)...)
}
