package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

const devManifest = `
[service.web]
image = "BUSYBOX"
volumes = ["./src:/src", "./one.conf:/one.conf:ro"]
command = ["sh", "-c", "echo web has $(cat /src/f /one.conf) $NOTE.; while :; do echo tick; sleep 0.02; done"]
watch = { debounce = "30ms" }

[service.scribe]
image = "BUSYBOX"
volumes = ["./data:/data"]
command = ["sh", "-c", "date >> /data/starts; echo scribe began; exec sleep 600"]
watch = { debounce = "30ms" }

[service.api]
build = "api"
command = ["sh", "-c", "echo api has $(cat /f).; exec sleep 600"]
watch = { debounce = "30ms" }
`

func TestDev(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		shell := func(script string) { h.Output(h.Command("sh", "-ec", script)) }
		save := func(name, content string) {
			t.Helper()
			if err := os.WriteFile(filepath.Join(h.Work, name), []byte(strings.ReplaceAll(content, "BUSYBOX", testhost.Busybox)), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		shell("mkdir src data api; echo 0 > src/f; echo a > one.conf; echo 1 > api/f")
		save("manifest.toml", devManifest)
		save("api/Dockerfile", "FROM BUSYBOX\nCOPY f /f\n")
		term := inTerminal(h, "up", "--dev")
		term.Expect(`scribe: writes data/starts itself`)

		// Each save follows a restart closely, as a service's own write would. Not
		// at once, since reading the last one has dirtied its access time.
		for i := range 8 {
			term.Expect(`(?s)tick.*?tick.*?tick`)
			save("src/f", fmt.Sprintln(i+1))
			term.Expect(fmt.Sprintf(`web has %d a`, i+1))
		}
		shell("echo b > draft; mv draft one.conf")
		term.Expect(`web has 8 b`)

		api := h.Yoq("exec", "api", "hostname")
		save("api/Dockerfile", "FROM BUSYBOX\nCOPY missing /f\n")
		term.Expect(`rebuild failed`)
		save("manifest.toml", devManifest+"[broken")
		term.Expect(`manifest.toml:\d+: `)
		if now := h.Yoq("exec", "api", "hostname"); now != api {
			t.Errorf("api was replaced: %s, then %s", api, now)
		}
		save("api/f", "2\n")
		save("api/Dockerfile", "FROM BUSYBOX\nCOPY f /f\n")
		term.Expect(`api has 2\.`)
		save("manifest.toml", strings.Replace(devManifest, "[service.web]", "[service.web]\nenv = [\"NOTE=new\"]", 1))
		term.Expect(`web has 8 b new\.`)

		term.Type("\x03")
		screen := term.Wait().Stdout
		// How many restarts the verdict takes depends on the machine's load.
		if _, after, _ := strings.Cut(screen, "itself"); strings.Contains(after, "data/starts") {
			t.Errorf("scribe's own writes still count after the verdict:\n%s", screen)
		}
		h.Yoq("down")
	})
}

func TestDevFollowsComposeRules(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		shell := func(script string) { h.Output(h.Command("sh", "-ec", script)) }
		shell("mkdir -p src/vendor/a/b/c/d/e/f/g/h/i/j")
		check(t, os.WriteFile(filepath.Join(h.Work, "compose.yaml"), fmt.Appendf(nil, `
services:
  web:
    image: %s
    command: sh -c 'echo began; exec sleep 600'
    develop:
      watch: [{path: ./src, action: sync, target: /app, ignore: [vendor/]}]
`, testhost.Busybox), 0o644))
		term := inTerminal(h, "up", "--dev")
		term.Expect("began")
		shell("mkdir src/new; echo one > src/new/f")
		eventuallyMatches(h, "^one", "yoq", "exec", "web", "cat", "/app/new/f")
		shell("mv src/new src/moved; echo two > src/moved/f")
		eventuallyMatches(h, "^two", "yoq", "exec", "web", "cat", "/app/moved/f")
		pid := h.Find("yoq up")[0].PID
		if watches := h.Output(exec.Command("sh", "-c", fmt.Sprintf("cat /proc/%d/fdinfo/* 2>&1 || true", pid))); strings.Contains(watches, inodeOf(t, h, "src/vendor/a")) || !strings.Contains(watches, inodeOf(t, h, "src/moved")) {
			t.Errorf("the watches are\n%s", watches)
		}
		if h.Rootless { // Root's limit is the machine's.
			h.Output(exec.Command("nsenter", "-U", "-t", fmt.Sprint(pid), "sh", "-c", "echo 1 > /proc/sys/user/max_inotify_watches"))
			shell("mkdir src/more")
			term.Expect("max_user_watches")
		}
		term.Type("\x03")
		term.Wait()
		h.Yoq("down")
	})
}

// inodeOf spells a directory as /proc does in a list of watches.
func inodeOf(t *testing.T, h *testhost.Host, dir string) string {
	var stat unix.Stat_t
	check(t, unix.Stat(filepath.Join(h.Work, dir), &stat))
	return fmt.Sprintf(" ino:%x ", stat.Ino)
}
