package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"yoq/internal/loader"
	"yoq/test/testhost"
)

// Setting up under systemd is in test/systemd/run.sh.

// setupHost hides the machine's own installation, whose copy in /usr an undo would follow it to.
func setupHost(t *testing.T, test func(*testing.T, *testhost.Host)) {
	testhost.Run(t, testhost.Config{Rootless: true, Offline: true}, func(t *testing.T, h *testhost.Host) {
		check(t, os.RemoveAll("/etc/systemd/system"))
		test(t, h)
	})
}

func setupAsRoot(h *testhost.Host, flags ...string) *exec.Cmd {
	cmd := h.Command("yoq", append([]string{"setup"}, flags...)...)
	cmd.SysProcAttr.Credential = nil
	return cmd
}

func checkSetupRefused(t *testing.T, h *testhost.Host, cmd *exec.Cmd, reason string) {
	t.Helper()
	result := h.Try(cmd)
	if err := checkRefusal(result.Stdout, result.Stderr, regexp.MustCompile(reason)); err != nil || result.Status != 1 {
		t.Errorf("%v: status %d: %v", cmd.Args, result.Status, err)
	}
}

func checkNoLoaderFiles(t *testing.T) {
	t.Helper()
	for _, pattern := range []string{"/run/yoq-loader*", "/etc/systemd/system/*"} {
		if found, _ := filepath.Glob(pattern); len(found) > 0 {
			t.Errorf("left over: %v", found)
		}
	}
}

func TestSetupRefusals(t *testing.T) {
	setupHost(t, func(t *testing.T, h *testhost.Host) {
		h.Yoq("ps") // Later commands are root in the keeper's namespace.
		for _, args := range [][]string{{"setup"}, {"setup", "--undo"}, {"setup", "--foreground"}} {
			checkSetupRefused(t, h, h.Command("yoq", args...), "only root .* sudo")
		}
		checkSetupRefused(t, h, setupAsRoot(h), "systemd does not run here.*`yoq setup --foreground`")
		checkSetupRefused(t, h, setupAsRoot(h, "--undo", "--foreground"), "conflict")
		checkNoLoaderFiles(t)
	})
}

func TestSetupByHandAndUndo(t *testing.T) {
	setupHost(t, func(t *testing.T, h *testhost.Host) {
		wait := h.StartLoader()
		checkSetupRefused(t, h, setupAsRoot(h, "--foreground"), "running already")
		if _, err := os.Stat(loader.Socket); err != nil {
			t.Errorf("a second loader took the first's socket: %v", err)
		}
		id := h.Yoq("run", "-d", testhost.Busybox, "sleep", "600")

		for range 2 {
			h.Output(setupAsRoot(h, "--undo"))
			checkNoLoaderFiles(t)
		}
		wait()
		h.Yoq("exec", id, "ping", "-c1", "10.42.0.1")
		h.Yoq("rm", "-f", id)
	})
}
