package cgroup

import (
	"strconv"

	"golang.org/x/sys/unix"
)

// ID returns the kernel's id of the v2 cgroup that a process is in, which need
// not be its own. It is zero if the process is gone or no mount shows its cgroup.
func ID(pid int) uint64 {
	var dir unix.Stat_t
	if m, err := membershipOf(strconv.Itoa(pid)); err != nil || unix.Stat(m.unified, &dir) != nil {
		return 0
	}
	return dir.Ino
}
