package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"yoq/test/testhost"
)

// writeManifest puts manifest.toml where the host's commands run, with IMAGE standing for busybox.
func writeManifest(t *testing.T, h *testhost.Host, text string) {
	t.Helper()
	text = "name = \"app\"\n" + strings.ReplaceAll(text, "IMAGE", `image = "`+testhost.Busybox+`"`)
	check(t, os.WriteFile(filepath.Join(h.Work, "manifest.toml"), []byte(text), 0o644))
}

func eventuallyMatches(h *testhost.Host, pattern, program string, args ...string) {
	h.Eventually(func() error {
		if result := h.Try(h.Command(program, args...)); !regexp.MustCompile(pattern).MatchString(result.Stdout) {
			return fmt.Errorf("%s %v gave no match for %s in %+v", program, args, pattern, result)
		}
		return nil
	})
}

func TestExampleApp(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		h.Output(exec.Command("cp", "-r", filepath.Join(h.Checkout, "examples/counter")+"/.", h.Work))
		h.Output(exec.Command("chmod", "-R", "a+rX", h.Work))
		for name, image := range map[string]string{"nginx": testhost.Nginx, "python": testhost.Python, "redis": testhost.Redis} {
			h.Yoq("pull", "-q", image)
			h.Yoq("tag", image, name)
		}
		h.Setenv("REPORT_EVERY", "1s")
		for i, file := range []string{"manifest.toml", "compose.yaml"} {
			h.Yoq("up", "-d", "-f", file)
			// The second count shows that the volume outlasted down.
			want := regexp.MustCompile(fmt.Sprintf(`^Hello, visitor %d, from counter-api-[12]$`, i+1))
			if got := h.Output(h.Command("curl", "-fsS", "localhost:8080")); !want.MatchString(got) {
				t.Errorf("%s served %q", file, got)
			}
			eventuallyMatches(h, fmt.Sprint(i+1, " visits so far"), "yoq", "logs", "report")
			h.Yoq("down", "-f", file)
			h.CheckClean()
		}
		h.Yoq("down", "--volumes")
		if left := h.Yoq("volume", "ls", "-q") + h.Yoq("secret", "list"); left != "" {
			t.Errorf("left over: %s", left)
		}
	})
}

func TestForegroundUp(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		writeManifest(t, h, `
			[service.db]
			IMAGE
			command = ["sh", "-c", "trap 'echo db was asked' TERM; printf 'db '; echo up; while :; do sleep 600 & wait; done"]
			stop_timeout = "1h"
			[service.web]
			IMAGE
			command = ["sh", "-c", "trap 'sleep 0.2; echo web has ended; exit' TERM; echo web up >&2; sleep 600 & wait"]
			depends_on = ["db"]`)
		h.Setenv("TERM", "xterm")
		term := h.StartInTerminal(h.Command("yoq", "up"), 24, 80)
		term.Expect(`(?s)\x1b\[\d+mdb-1  \|\x1b\[0m db up.*\x1b\[\d+mweb-1 \|\x1b\[0m web up|web up.*db up`)
		term.Type("\x03")
		term.Expect(`(?s)web has ended.*db was asked`)
		term.Type("\x03")
		if result := term.Wait(); result.Status != 0 || h.Yoq("ps", "-q") != "" {
			t.Errorf("ended with %+v, and left %q running", result, h.Yoq("ps", "-q"))
		}

		// It also ends with its services, and can pass on one's status.
		writeManifest(t, h, `
			[service.db]
			IMAGE
			command = ["sleep", "600"]
			[service.test]
			IMAGE
			command = ["sh", "-c", "printf unfinished; exit 4"]`)
		h.Setenv("NO_COLOR", "1")
		term = h.StartInTerminal(h.Command("yoq", "up", "--exit-code-from", "test"), 24, 80)
		term.Expect(`(?m)^test-1 \| unfinished`)
		if result := term.Wait(); result.Status != 4 || h.Yoq("ps", "-q") != "" {
			t.Errorf("ended with %+v, and left %q running", result, h.Yoq("ps", "-q"))
		}

		// Given names, it leaves alone what else was running.
		h.Yoq("up", "-d", "db")
		if result := h.Try(h.Command("yoq", "up", "test")); result.Status != 1 {
			t.Errorf("ended with %+v", result)
		}
		expectContainers(t, h, "app-db-1")
		h.Yoq("down")
	})
}
