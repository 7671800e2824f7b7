// Package asuser starts the user's own tools under the user's own id.
//
// Rootless, yoq is root in a user namespace. A tool that goes by its uid would
// look in root's home, as ssh does, or be turned away, as by D-Bus.
package asuser

import (
	"context"
	"os"
	"os/exec"
	"syscall"

	"github.com/moby/sys/user"
)

// Command is [exec.CommandContext] for such a tool. Rootless, it gets a
// namespace of its own in which our id has the number that it has outside.
func Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	if uid := outside("/proc/self/uid_map"); uid != 0 && os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{ContainerID: uid, Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{ContainerID: outside("/proc/self/gid_map"), Size: 1}},
		}
	}
	return cmd
}

// outside returns the id that is mapped to 0 on its own, as a user's is, or else 0.
func outside(idMap string) int {
	ranges, _ := user.ParseIDMapFile(idMap)
	for _, r := range ranges {
		if r.ID == 0 && r.Count == 1 {
			return int(r.ParentID)
		}
	}
	return 0
}
