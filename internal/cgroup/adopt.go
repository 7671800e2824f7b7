package cgroup

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"syscall"
)

// Adopt has cmd born in the group, if this thread starts it. The thread must be
// a spare one, as it moves into the v1 groups. Call done after the start.
func (g Group) Adopt(ctx context.Context, cmd *exec.Cmd) (done func(), _ error) {
	for _, dir := range g.V1Dirs() {
		if err := write(dir, "tasks", "0"); err != nil {
			return nil, err
		}
	}
	if g.Unified == "" {
		return func() {}, nil
	}
	if err := g.Admit(ctx, os.Getpid()); err != nil {
		return nil, err
	}
	dir, err := os.Open(g.Unified)
	if err != nil {
		return nil, err
	}
	cmd.SysProcAttr = cmp.Or(cmd.SysProcAttr, new(syscall.SysProcAttr))
	cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(dir.Fd())
	return func() { _ = dir.Close() }, nil
}
