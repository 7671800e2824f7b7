package runtime

import (
	"fmt"
	"os"
	"path"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/runtime/internal/stage"
)

// A user namespace cannot make device nodes, so a container has only those
// bound in from the host. A read-only mount still lets a device be written to,
// but keeps the host's node from chmod and chown.
var deviceMount = mountOptions{attributes: unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NOEXEC}

// planDefaultDevices adds what the specification says every /dev has.
func planDefaultDevices(plan *stage.Plan) {
	for _, node := range []string{"/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"} {
		planBind(plan, node, node, deviceMount)
	}
	planSymlink(plan, "/dev/ptmx", "pts/ptmx")
	planSymlink(plan, "/dev/fd", "/proc/self/fd")
	for fd, name := range []string{"stdin", "stdout", "stderr"} {
		planSymlink(plan, "/dev/"+name, fmt.Sprintf("/proc/self/fd/%d", fd))
	}
}

func planDevice(plan *stage.Plan, d specs.LinuxDevice) error {
	if d.FileMode != nil || d.UID != nil || d.GID != nil {
		return unsupported("a mode or owner for " + d.Path)
	}
	node, err := hostNode(d)
	if err != nil {
		return &StartError{FailedBind, err}
	}
	planBind(plan, node, d.Path, deviceMount)
	return nil
}

// hostNode finds the host's node for a device: at the same path, or else
// under the name that the kernel gives it.
func hostNode(d specs.LinuxDevice) (string, error) {
	class, format := "char", uint32(unix.S_IFCHR)
	if d.Type == "b" {
		class, format = "block", unix.S_IFBLK
	}
	candidates := []string{d.Path}
	uevent, _ := os.ReadFile(fmt.Sprintf("/sys/dev/%s/%d:%d/uevent", class, d.Major, d.Minor))
	for line := range strings.Lines(string(uevent)) {
		if name, ok := strings.CutPrefix(strings.TrimSpace(line), "DEVNAME="); ok {
			candidates = append(candidates, path.Join("/dev", name))
		}
	}
	for _, node := range candidates {
		var st unix.Stat_t
		if unix.Lstat(node, &st) == nil && st.Mode&unix.S_IFMT == format && st.Rdev == unix.Mkdev(uint32(d.Major), uint32(d.Minor)) {
			return node, nil
		}
	}
	return "", fmt.Errorf("%s device %d:%d has no node under /dev; give it the same path in the container as on the host", class, d.Major, d.Minor)
}
