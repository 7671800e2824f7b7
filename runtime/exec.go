package runtime

import (
	"context"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/proc"
	"yoq/runtime/internal/stage"
)

// Exec starts another process in the container's namespaces and cgroups, under
// its seccomp filter. Closing the session leaves the process running.
func (c *Container) Exec(ctx context.Context, p *specs.Process, stdin bool) (_ *Session, err error) {
	filter, err := atomicfile.Read[[]byte](filepath.Join(c.dir, filterFile), stateVersion)
	if err != nil {
		return nil, err
	}
	var enter stage.Plan
	planJoinV1(&enter, c.state.Cgroup)
	enter.Add(stage.Setns, "enter the container", stage.Numbers{c.state.Namespaces &^ unix.CLONE_NEWPID})
	if err := planProcess(&enter, p, filter, stdin); err != nil {
		return nil, err
	}

	s, input, err := c.startExecStage(p.Terminal, stdin)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			closeAll(input)
			s.Close()
		}
	}()
	process, err := c.cloneInside(ctx, s)
	if err != nil {
		return nil, explain(err)
	}
	defer func() {
		if err != nil {
			_ = process.Close()
		}
	}()

	raiseHardLimits(process.PID(), p.Rlimits)
	if err := s.Child.Submit(enter); err != nil {
		return nil, err
	}
	var flags uint64
	if !p.Terminal {
		flags = stage.SupervisePipes
	}
	var supervise stage.Plan
	supervise.Add(stage.Supervise, "supervise", stage.Numbers{flags}, "")
	if _, err := s.Supervisor.Run(supervise); err != nil {
		return nil, err
	}
	return startProgram(s, process, input, planExec(p, false))
}

// startExecStage starts a stage that can enter the container. input is our end of its stdin, if that is a pipe.
func (c *Container) startExecStage(terminal, stdin bool) (s *stage.Stage, input *os.File, err error) {
	init, err := c.state.Init.Open()
	if err != nil {
		return nil, nil, err
	}
	defer init.Close()
	files := streams{Files: stage.Files{Target: init.File}}
	defer files.closeInherited()
	if !terminal {
		err = files.openForExec(stdin)
	}
	if err == nil {
		s, err = stage.Start("exec", files.Files)
	}
	if err != nil {
		closeAll(files.input)
		return nil, nil, err
	}
	return s, files.input, nil
}

// cloneInside makes a child in the container's PID namespace. It is seen there
// while it still has the host's files, so it is made undumpable first, which
// keeps the container out of its /proc directory (CVE-2016-9962).
func (c *Container) cloneInside(ctx context.Context, s *stage.Stage) (*proc.Handle, error) {
	if err := c.state.Cgroup.Admit(ctx, s.PID); err != nil {
		return nil, err
	}
	var plan stage.Plan
	plan.Add(stage.Prctl, "hide from the container", stage.Numbers{unix.PR_SET_DUMPABLE, 0})
	plan.Add(stage.Setns, "enter the container", stage.Numbers{unix.CLONE_NEWPID})
	plan.Add(stage.Clone, "fork in the container", stage.Numbers{}, c.state.Cgroup.Unified)
	cloned, err := s.Supervisor.Run(plan)
	if err != nil {
		return nil, err
	}
	child, err := proc.Identify(cloned.Value)
	if err != nil {
		return nil, err
	}
	return child.Open()
}
