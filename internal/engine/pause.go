package engine

import (
	"context"
	"fmt"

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
