package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const releaseFile = "proc/sys/kernel/osrelease"

func (m machine) kernel() finding {
	release, err := m.read(releaseFile)
	if err != nil {
		return unchecked(err, "mount /proc")
	}
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err != nil {
		return unchecked(fmt.Errorf("%q is not a version", release), "see that uname -r gives 6.1 or later")
	}
	if major < 6 || major == 6 && minor < 1 {
		return fail("Linux "+release+" is too old", "upgrade to 6.1 or later")
	}
	return pass("Linux %s", release)
}

func (m machine) cgroups() finding {
	switch {
	case m.Cgroups.Err != nil:
		return finding{Warn, "containers run without the default limits, and one that asks for a limit is refused: " + m.Cgroups.Err.Error()}
	case !m.Cgroups.Unified:
		return warn("the controllers are on cgroup v1, where limits hold but there is no pressure information",
			"boot with systemd.unified_cgroup_hierarchy=1")
	}
	return pass("cgroup v2, and limits can be set")
}

func (m machine) wireGuard() finding {
	// Asking for the family by name would load the module.
	families, err := netlink.GenlFamilyList()
	if err != nil {
		return unchecked(fmt.Errorf("list netlink families: %w", err), "run doctor outside any sandbox")
	}
	if slices.ContainsFunc(families, func(f *netlink.GenlFamily) bool { return f.Name == "wireguard" }) {
		return pass("in the kernel")
	}
	return m.wireGuardModule()
}

func (m machine) wireGuardModule() finding {
	release, _ := m.read(releaseFile)
	modules, err := m.read("lib/modules/" + release + "/modules.dep")
	switch {
	case strings.Contains(modules, "/wireguard.ko"):
		return pass("a kernel module, loaded on first use")
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return unchecked(err, "run modprobe wireguard")
	}
	return warn("the kernel has no WireGuard, so a cluster would use the slower wireguard-go",
		"to avoid that, install a kernel built with CONFIG_WIREGUARD")
}

func (m machine) ioUring() finding {
	var params [15]uint64 // A zeroed struct io_uring_params.
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, 1, uintptr(unsafe.Pointer(&params)), 0)
	switch errno {
	case 0:
		_ = unix.Close(int(fd))
		return pass("available")
	case unix.ENOSYS:
		return warn("absent or filtered out; containers run without it", "for io_uring, use a kernel built with CONFIG_IO_URING")
	case unix.EPERM, unix.EACCES:
		return warn("forbidden; containers run without it", "for io_uring, set the sysctl kernel.io_uring_disabled to 0 and lift any seccomp filter")
	}
	return unchecked(fmt.Errorf("io_uring_setup: %w", errno), "raise the limits on open files and locked memory")
}
