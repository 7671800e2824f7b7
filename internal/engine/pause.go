package engine

import (
	"context"
	"fmt"
	"os"

	"yoq/internal/state"
	"yoq/runtime"
)

// Pause freezes a container's processes.
func (e *Engine) Pause(ctx context.Context, ref string) error {
	defer e.Announce()
	return e.withRun(ctx, ref, func(c *state.Container, run *runtime.Container) error {
		if run.Paused() {
			return paused(*c)
		}
		return run.Pause()
	})
}

func paused(c state.Container) error {
	return fmt.Errorf("container %s is paused; `yoq unpause %[1]s` resumes it", c.Name)
}

// Unpause undoes [Engine.Pause].
func (e *Engine) Unpause(ctx context.Context, ref string) error {
	defer e.Announce()
	return e.withRun(ctx, ref, func(c *state.Container, run *runtime.Container) error {
		if !run.Paused() {
			return fmt.Errorf("container %s is not paused", c.Name)
		}
		return run.Resume()
	})
}

// thawMark, in a run directory, says that a pause is to end with the hold on the container's lock.
const thawMark = "thaw"

// pauseWhileLocked freezes a run, if that can be done, until [Engine.thaw].
// Should we be killed first, the next command thaws it.
func (e *Engine) pauseWhileLocked(id string, run *runtime.Container) error {
	if err := os.WriteFile(e.RunFile(id, thawMark), nil, 0o600); err != nil {
		return err
	}
	_ = run.Pause() // It may have no cgroup.
	return nil
}

func (e *Engine) awaitsThaw(id string) bool {
	_, err := os.Lstat(e.RunFile(id, thawMark))
	return err == nil
}

func (e *Engine) thaw(id string, run *runtime.Container) error {
	// Asked even if it is not paused, as it may be half way there.
	if err := run.Resume(); err != nil && run.Paused() {
		return err
	}
	return os.Remove(e.RunFile(id, thawMark))
}
