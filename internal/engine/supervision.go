package engine

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/rundir"
	"yoq/internal/state"
	"yoq/internal/userns"
	"yoq/runtime"
)

// ExitProcess is the argv[0] of what a supervisor becomes when its container
// has ended. Its arguments are those of [AfterExit].
const ExitProcess = "yoq-exit"

// AfterExit settles a container that has ended, unless the command that stopped
// it has done so; the state directory may then be gone, and must stay gone.
func AfterExit(ctx context.Context, home, id string) error {
	run, err := rundir.Open()
	if err != nil {
		return err
	}
	if log, err := run.OpenLog(); err == nil { // A supervisor has no stderr.
		_ = unix.Dup2(int(log.Fd()), unix.Stderr)
	}
	held, err := run.Locks().Take(containerLock(id))
	if err != nil {
		return err
	}
	defer held.Close()
	if _, err := os.Lstat(run.Container(id)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	e, err := Open(ctx, home)
	if err != nil {
		return err
	}
	_, err = e.settle(ctx, id)
	return state.IgnoreGone(err)
}

func (e *Engine) logOf(id string, config container.Config) runtime.Log {
	return runtime.Log{Dir: e.containerDir(id), MaxSize: config.Log.MaxSize, MaxFiles: config.Log.MaxFiles}
}

func (e *Engine) supervision(id string, config container.Config) runtime.Supervision {
	return runtime.Supervision{
		Log:     e.logOf(id, config),
		Program: rundir.Executable(),
		Args:    []string{ExitProcess, e.home, id},
		Env:     userns.Environ(),
	}
}

// adopt gives a running container a new supervisor, and what the last one held.
func (e *Engine) adopt(ctx context.Context, c state.Container, run *runtime.Container) (*runtime.Session, error) {
	var terminal *os.File
	if run.HasTerminal() {
		var err error
		if terminal, err = e.keeper.Terminal(c.ID); err != nil {
			return nil, err
		}
		defer terminal.Close()
	}
	session, err := run.Adopt(ctx, e.supervision(c.ID, c.Config), terminal)
	if err == nil && c.Config.Network == container.Bridge && userns.Rootless() {
		// Only a safeguard against the keeper's death, so its failure is not ours.
		if bridge, err := e.keeper.Sync(c.ID); err == nil {
			_ = session.Hold(bridge)
			_ = bridge.Close()
		}
	}
	return session, err
}
