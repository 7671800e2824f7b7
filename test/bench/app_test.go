//go:build bench

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"yoq/test/testhost"
)

// TestUpTen times `up -d` of ten services, each time from no container.
func TestUpTen(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		var manifest strings.Builder
		for i := range 10 {
			fmt.Fprintf(&manifest, "[service.s%d]\nimage = %q\ncommand = [\"sleep\", \"3600\"]\n", i, testhost.Busybox)
		}
		check(t, os.WriteFile(filepath.Join(h.Work, "manifest.toml"), []byte(manifest.String()), 0o644))
		podman := newPodman(t, h)
		podman.run("--rm", testhost.Busybox, "true")

		var ours, theirs samples
		for range 3 {
			h.Yoq("up", "-d") // Not timed: it pays for the pull, or the clean-up after podman.
			h.Yoq("down")
			for range 5 {
				ours.time(func() { h.Yoq("up", "-d") })
				if running := strings.Fields(h.Yoq("ps", "-q")); len(running) != 10 {
					t.Fatalf("%d containers run", len(running))
				}
				h.Yoq("down")
			}
			theirs.time(func() {
				for range 10 {
					podman.run("-d", testhost.Busybox, "sleep", "3600")
				}
			})
			podman.do("rm", "--all", "--force", "--time", "0")
		}
		reportSpeedUp(t, ours, theirs, 8)
	})
}

// TestDevRestart times a save until the restarted program's first line is on
// the terminal. The bind is writable, so each save is weighed as a service's own.
func TestDevRestart(t *testing.T) {
	const debounce, target = 500 * time.Millisecond, 150 * time.Millisecond
	programs := []struct{ name, script string }{
		{"handler", "trap exit TERM; cat /handler/version; sleep 3600 & wait"},
		{"none", "cat /none/version; exec sleep 3600"},
	}
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		save := func(service string, version int) {
			check(t, os.WriteFile(filepath.Join(h.Work, service, "version"), fmt.Appendf(nil, "%s-%d.\n", service, version), 0o644))
		}
		var manifest strings.Builder
		for _, p := range programs {
			h.Mkdir(filepath.Join(h.Work, p.name))
			save(p.name, 0)
			fmt.Fprintf(&manifest, "[service.%s]\nimage = %q\nvolumes = [\"./%[1]s:/%[1]s\"]\ncommand = [\"sh\", \"-c\", %[3]q]\n", p.name, testhost.Busybox, p.script)
		}
		check(t, os.WriteFile(filepath.Join(h.Work, "manifest.toml"), []byte(manifest.String()), 0o644))
		term := h.StartInTerminal(h.Command("yoq", "up", "--dev"), 24, 200)
		term.Expect(`(?s)-0\..*-0\.`)

		var slowest time.Duration
		var figures []string
		for _, p := range programs {
			var times samples
			for version := 1; version <= 15; version++ {
				time.Sleep(100 * time.Millisecond) // Nobody saves in the instant that a program starts.
				times.time(func() {
					save(p.name, version)
					term.Expect(fmt.Sprintf(`%s-%d\.`, p.name, version))
				})
				times[len(times)-1] -= debounce
			}
			slowest, figures = max(slowest, times.median()), append(figures, times.String())
		}
		term.Type("\x03")
		term.Wait()
		h.Yoq("down")
		report(t, row{
			fmt.Sprintf("%s; with no handler %s", figures[0], figures[1]), "none",
			float64(slowest) / float64(target), "at most 150 ms", slowest > target,
		})
	})
}
