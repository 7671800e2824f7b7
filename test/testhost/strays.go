package testhost

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// CheckNoStrays runs one command, as a user would after a crash. It fails the
// test unless all that is then on the host belongs to a container that the
// command listed. Running containers must be on the bridge.
func (h *Host) CheckNoStrays() {
	h.t.Helper()
	h.Yoq("ps")
	h.Eventually(func() error {
		// Gathered before yoq is asked again, as that too would tidy up.
		veths, addresses, cgroups := h.links("veth"), h.addresses(), h.cgroups.added()
		runDirs, dirs := subdirectories(filepath.Join(h.Runtime, "containers")), subdirectories(filepath.Join(h.State(), "containers"))
		scratch, _ := filepath.Glob(filepath.Join(h.State(), "images/tmp/*")) // The pattern is well-formed.
		running := strings.Fields(h.Yoq("ps", "-q", "--filter", "status=running"))
		count := func(kind string, found []string, each int) error {
			if len(found) != each*len(running) {
				return fmt.Errorf("%s %v for the running containers %v", kind, found, running)
			}
			return nil
		}
		return errors.Join(
			leftOver("mounts", slices.DeleteFunc(h.mounts(), h.isOwnMount)),
			leftOver("half layers", scratch),
			leftOver("cgroups", notOf(running, cgroups)),
			leftOver("container directories", notOf(strings.Fields(h.Yoq("ps", "-a", "-q")), dirs)),
			count("runtime directories", runDirs, 1),
			count("veths", veths, 1),
			count("addresses and their owners", addresses, 2),
		)
	})
}

func notOf(ids, paths []string) []string {
	return slices.DeleteFunc(paths, func(path string) bool {
		return slices.ContainsFunc(ids, func(id string) bool { return strings.HasSuffix(path, id) })
	})
}

// Reboot kills every process of the user's, and forgets what a boot would.
func (h *Host) Reboot() {
	h.t.Helper()
	h.PowerOff()
	must(h.t, os.RemoveAll(h.Runtime))
}

// PowerOff is [Host.Reboot] for a runtime directory that is on a disk, and stays.
func (h *Host) PowerOff() {
	h.t.Helper()
	// Frozen first, so that none sees another die.
	for _, p := range h.Processes() {
		_ = unix.Kill(p.PID, unix.SIGSTOP) // It may have just exited.
	}
	h.Kill(unix.SIGKILL, "yoq")
	h.Kill(unix.SIGKILL, "")
	h.Eventually(func() error {
		var errs error
		for _, dir := range slices.Backward(h.cgroups.added()) {
			errs = errors.Join(errs, os.Remove(dir))
		}
		return errs
	})
}
