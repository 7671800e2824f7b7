//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// The slow step does what pip does with a wheel: it unpacks 6,000 modules, and compiles them.
const slowDependencies = "FROM " + testhost.Python + `
WORKDIR /app
COPY . .
RUN for archive in $(cat requirements.txt); do python3 -m tarfile -e $archive /deps; done; python3 -m compileall -q /deps
RUN python3 main.py
`

// slowProject has 200 modules of its own.
func slowProject(t *testing.T, h *testhost.Host) string {
	dir := project(t, h, 200)
	h.Output(h.Command("tar", "-czf", filepath.Join(h.Work, "deps.tgz"), "-C", project(t, h, 6000), "src"))
	check(t, os.Rename(filepath.Join(h.Work, "deps.tgz"), filepath.Join(dir, "deps.tgz")))
	check(t, os.WriteFile(filepath.Join(dir, "requirements.txt"), []byte("deps.tgz\n"), 0o644))
	check(t, os.WriteFile(filepath.Join(dir, "Dockerfile"), []byte(slowDependencies), 0o644))
	return dir
}

func TestBuildAfterEdit(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		peer, dir := newPodman(t, h), slowProject(t, h)
		h.Yoq("pull", testhost.Python)
		peer.do("pull", testhost.Python)
		var ours, theirs samples
		for i := range 4 {
			check(t, os.WriteFile(filepath.Join(dir, "main.py"), fmt.Appendf(nil, "print(%d)\n", i), 0o644))
			unix.Sync()
			ours.time(func() { h.Yoq("build", "-t", "app", dir) })
			unix.Sync()
			theirs.time(func() { peer.call("buildah", "bud", "--layers", "--isolation", "chroot", "-t", "app", dir) })
		}
		reportAgainst(t, "buildah", ours[1:], theirs[1:], 20)
	})
}

// compareTracing times cold builds, which take turns at going first.
func compareTracing(t *testing.T, h *testhost.Host, dir string, rounds int) row {
	h.Yoq("pull", testhost.Python)
	modes, times := []string{"traced", "strict"}, make([]samples, 2)
	for i := range 2 * rounds {
		mode := (i + i/2) % 2
		unix.Sync()
		times[mode].time(func() { h.Yoq("build", "--cache", modes[mode], "-t", "app", dir) })
		h.Yoq("rmi", "app")
		h.Yoq("builder", "prune", "-f")
	}
	return row{times[0].String(), "strict " + times[1].String(), times[0].overEach(times[1]), "none", false}
}

func TestTracingSlowStep(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		r := compareTracing(t, h, slowProject(t, h), 7)
		r.target, r.missed = "at most 1.15x", r.ratio > 1.15
		report(t, r)
	})
}

// TestTracingShortSteps is the hard case: four commands that do little but look at files.
func TestTracingShortSteps(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) { report(t, compareTracing(t, h, project(t, h, 2000), 11)) })
}
