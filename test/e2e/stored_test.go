package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// storedDir is the same on every host, since what is stored names paths.
const storedDir = "/run/stored"

// withStored puts a busybox in /run/tools, which keeps programs out of the archives, and an empty directory at storedDir.
func withStored(t *testing.T, h *testhost.Host) (run func(script string)) {
	h.Mkdir("/run/tools")
	h.Yoq("run", "--rm", "-v", "/run/tools:/tools", testhost.Busybox, "sh", "-c",
		"cp /bin/busybox /tools; for name in sh cat rm httpd; do ln -s busybox /tools/$name; done")
	h.StopKeeper()
	h.Output(exec.Command("cp", "-r", "testdata/stored", "/run/scripts"))
	h.Output(exec.Command("chmod", "-R", "a+rX", "/run/scripts"))
	h.Mkdir(storedDir)
	check(t, unix.Mount(h.Work, storedDir, "", unix.MS_BIND, ""))
	t.Cleanup(func() { check(t, unix.Unmount(storedDir, unix.MNT_DETACH)) })
	return func(script string) {
		cmd := h.Command("bash", "/run/scripts/"+script)
		cmd.Dir = storedDir
		if result := h.Try(cmd); result.Status != 0 {
			t.Fatalf("%s ended with:\n%s", script, result.Stderr[max(0, len(result.Stderr)-3000):])
		}
	}
}

// TestStored opens what each release has stored. An archive is never changed: `make stored` adds one.
func TestStored(t *testing.T) {
	if archive := os.Getenv("YOQ_TEST_STORE"); archive != "" {
		if _, err := os.Stat(archive); err == nil {
			t.Fatalf("%s exists; remove it first if no release has had it", archive)
		}
		testhost.Run(t, testhost.Config{Rootless: true, NoSubIDs: true}, func(t *testing.T, h *testhost.Host) {
			withStored(t, h)("store.sh")
			h.Output(exec.Command("tar", "-czf", archive, "--xattrs", "--owner=0", "--group=0", "--sort=name", "-C", storedDir, "."))
		})
		return
	}
	t.Parallel()
	archives, err := filepath.Glob("testdata/stored/*.tar.gz")
	if err != nil || len(archives) == 0 {
		t.Fatalf("found no archives: %v", err)
	}
	for _, archive := range archives {
		t.Run(filepath.Base(archive), func(t *testing.T) {
			testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
				run := withStored(t, h)
				h.Output(exec.Command("tar", "-xpf", archive, "--xattrs", "-C", storedDir))
				h.Output(exec.Command("chown", "-hR", fmt.Sprintf("%d:%[1]d", h.UID()), storedDir))
				run("open.sh")
			})
		})
	}
}
