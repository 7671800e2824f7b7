package runtime

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/internal/cgroup"
	"yoq/runtime/internal/stage"
)

// CgroupSupport is what [ProbeCgroups] found.
type CgroupSupport struct {
	// Unified is set if the controllers are on cgroup v2.
	Unified bool
	// Err says why a memory, CPU or pids limit cannot be set, and the remedy.
	Err error
}

// ProbeCgroups sets limits on an empty cgroup, as a launch would, and removes it.
func ProbeCgroups(ctx context.Context) CgroupSupport {
	return CgroupSupport{cgroup.Unified(), tryLimits(ctx)}
}

func tryLimits(ctx context.Context) (err error) {
	idle, err := stage.Start("probe", stage.Files{}) // systemd wants a process for its scope.
	if err != nil {
		return err
	}
	defer idle.Close()
	group, err := cgroup.Locate(ctx, fmt.Sprintf("yoq-probe%d", os.Getpid()), idle.PID)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, group.Remove()) }()
	if err := group.Create(); err != nil {
		return err
	}
	return group.Limit(specs.LinuxResources{
		Memory: &specs.LinuxMemory{Limit: new(int64(64 << 20))},
		Pids:   &specs.LinuxPids{Limit: new(int64(64))},
		CPU:    &specs.LinuxCPU{Shares: new(uint64(1024))},
	}, specs.LinuxResources{})
}
