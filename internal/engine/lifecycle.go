package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sys/unix"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/lock"
	"yoq/internal/proc"
	"yoq/internal/state"
	"yoq/runtime"
)

var errNotRunning = errors.New("is not running")

func notRunning(c state.Container) error {
	return fmt.Errorf("container %s %w; `yoq start %[1]s` starts it", c.Name, errNotRunning)
}

// runOf returns the run of a container that has one.
func (e *Engine) runOf(c state.Container) (*runtime.Container, error) {
	if run, err := runtime.Load(e.run.Container(c.ID)); err == nil && c.Unfinished() && run.Alive() {
		return run, nil
	}
	return nil, notRunning(c)
}

// withRun calls use with a container that is running, and locked.
func (e *Engine) withRun(ctx context.Context, ref string, use func(*state.Container, *runtime.Container) error) error {
	return e.lockedRef(ctx, ref, func(c *state.Container) error {
		run, err := e.runOf(*c)
		if err == nil {
			err = use(c, run)
		}
		if errors.Is(err, runtime.ErrNotRunning) {
			return notRunning(*c)
		}
		return err
	})
}

func (e *Engine) imageOf(c state.Container) (*image.Image, error) {
	if c.Image == "" {
		return nil, nil
	}
	digest, err := v1.NewHash(c.Image)
	if err != nil {
		return nil, err
	}
	img, err := e.store.Image(digest)
	if err != nil {
		return nil, fmt.Errorf("%w; `yoq pull %s` may bring it back", err, c.Config.Image)
	}
	return img, nil
}

// Start starts a container, or attaches to it if it is running.
func (e *Engine) Start(ctx context.Context, ref string, console Console) (attachment *Attachment, err error) {
	err = e.lockedRef(ctx, ref, func(c *state.Container) (err error) {
		if run, notRunning := e.runOf(*c); notRunning == nil {
			attachment, err = e.attach(*c, run)
			return err
		}
		attachment, err = e.startByHand(ctx, c, console)
		return err
	})
	return attachment, err
}

// startByHand starts the restart policy afresh, and does not retry a failure.
func (e *Engine) startByHand(ctx context.Context, c *state.Container, console Console) (*Attachment, error) {
	c.Restarts, c.Backoff = 0, 0
	attachment, err := e.start(ctx, c, console)
	if err != nil && c.Desired == state.Running {
		err = errors.Join(err, e.desire(context.WithoutCancel(ctx), c, state.Stopped))
	}
	e.wakeRestarter(c.ID)
	return attachment, err
}

// start launches a locked container again. A failure counts as an exit.
func (e *Engine) start(ctx context.Context, c *state.Container, console Console) (*Attachment, error) {
	c.Desired, c.Started, c.Finished, c.ExitCode, c.OOMKilled = state.Running, time.Now(), time.Time{}, 0, false
	if err := e.db.UpdateContainer(ctx, *c); err != nil {
		return nil, err
	}
	var attachment *Attachment
	img, err := e.imageOf(*c)
	if err == nil {
		attachment, err = e.launch(ctx, c, img, console)
	}
	if err == nil {
		return attachment, nil
	}
	recordExit(c, runtime.Exit{Code: int(FailureOf(err)), Time: time.Now()})
	if err := e.db.UpdateContainer(context.WithoutCancel(ctx), *c); err != nil {
		return nil, err
	}
	if backingOff(*c) && c.Restarts > 0 {
		err = errors.Join(err, e.scheduleRestart(*c))
	}
	return nil, err
}

// FailureOf classifies an error from starting a program.
func FailureOf(err error) runtime.Failure {
	if start, ok := errors.AsType[*runtime.StartError](err); ok {
		return start.Failure
	}
	return runtime.FailedOther
}

func (e *Engine) desire(ctx context.Context, c *state.Container, desired state.Desired) error {
	c.Desired = desired
	return e.db.UpdateContainer(ctx, *c)
}

// Stop sends a container its stop signal and, after timeout, SIGKILL. With no
// timeout the container's own applies.
func (e *Engine) Stop(ctx context.Context, ref string, timeout *time.Duration) error {
	var stopping state.Container
	var run *runtime.Container
	err := e.lockedRef(ctx, ref, func(c *state.Container) (err error) {
		if run, err = e.runOf(*c); err != nil && !backingOff(*c) {
			return err
		}
		defer e.wakeRestarter(c.ID)
		stopping = *c
		e.drainForExit(*c)
		return e.desire(ctx, c, state.Stopped)
	})
	if err != nil || run == nil {
		return err
	}
	crash.Point("stop.marked")
	// Unlocked, so that a kill can cut the wait short.
	if err := terminate(ctx, run, stopping.Config, timeout); err != nil {
		return err
	}
	crash.Point("stop.ended")
	return e.settleUnlocked(ctx, stopping.ID)
}

func terminate(ctx context.Context, run *runtime.Container, config container.Config, timeout *time.Duration) error {
	signal, err := container.ParseSignal(config.StopSignal)
	if err != nil {
		return err
	}
	// Any other process would die of it at once, and an app is stopped too often to wait in vain.
	if config.Role != nil && proc.Unprepared(run.PID(), signal) {
		return kill(ctx, run)
	}
	if err := run.Signal(signal); err != nil && !errors.Is(err, runtime.ErrNotRunning) {
		return err
	}
	if run.Paused() {
		if err := run.Resume(); err != nil {
			return err
		}
	}
	crash.Point("stop.signalled")
	if timeout == nil {
		timeout = &config.StopTimeout
	}
	grace := ctx
	if *timeout >= 0 {
		var cancel context.CancelFunc
		grace, cancel = context.WithTimeout(ctx, *timeout)
		defer cancel()
	}
	if err := run.Wait(grace); grace.Err() == nil || ctx.Err() != nil {
		return err
	}
	return kill(ctx, run)
}

func kill(ctx context.Context, run *runtime.Container) error {
	if err := run.Signal(unix.SIGKILL); err != nil && !errors.Is(err, runtime.ErrNotRunning) {
		return err
	}
	return run.Wait(ctx)
}

// Kill signals a container. As in Docker, SIGKILL and the container's stop
// signal also keep it from being restarted.
func (e *Engine) Kill(ctx context.Context, ref string, signal unix.Signal) error {
	if signal == unix.SIGKILL && e.cutShort(ctx, ref) {
		return state.IgnoreGone(e.lockedRef(ctx, ref, func(c *state.Container) error {
			defer e.wakeRestarter(c.ID)
			if run, err := e.runOf(*c); err == nil { // It was a restart that had the lock.
				return e.killLocked(ctx, c, run)
			}
			return e.desire(ctx, c, state.Stopped)
		}))
	}
	return e.withRun(ctx, ref, func(c *state.Container, run *runtime.Container) error {
		if signal == unix.SIGKILL {
			return e.killLocked(ctx, c, run)
		}
		if stop, _ := container.ParseSignal(c.Config.StopSignal); signal == stop {
			if err := e.desire(ctx, c, state.Stopped); err != nil {
				return err
			}
		}
		return run.Signal(signal)
	})
}

func (e *Engine) killLocked(ctx context.Context, c *state.Container, run *runtime.Container) error {
	if err := e.desire(ctx, c, state.Stopped); err != nil {
		return err
	}
	if err := kill(ctx, run); err != nil {
		return err
	}
	_, err := e.settle(ctx, c.ID)
	return state.IgnoreGone(err)
}

// cutShort kills a container whose lock is held, since the holder may be
// waiting for it to end. It reports whether it did.
func (e *Engine) cutShort(ctx context.Context, ref string) bool {
	c, err := e.db.FindContainer(ctx, ref)
	if err != nil {
		return false
	}
	if held, err := e.run.Locks().Try(lock.Number("container", c.ID)); err == nil {
		_ = held.Close()
		return false
	}
	run, err := e.runOf(c)
	return err == nil && run.Signal(unix.SIGKILL) == nil
}

// Restart stops a container if it runs, and starts it. It stays locked
// throughout, so one made with --rm is not removed in between.
func (e *Engine) Restart(ctx context.Context, ref string, timeout *time.Duration) error {
	return e.RestartAfter(ctx, ref, timeout, nil)
}

// RestartAfter is [Engine.Restart], with first as for [Engine.StartAfter].
func (e *Engine) RestartAfter(ctx context.Context, ref string, timeout *time.Duration, first func(context.Context) error) error {
	return e.lockedRef(ctx, ref, func(c *state.Container) error {
		if run, err := e.runOf(*c); err == nil {
			e.drainForExit(*c)
			if err := terminate(ctx, run, c.Config, timeout); err != nil {
				return err
			}
		}
		if err := e.release(c.ID); err != nil {
			return err
		}
		attachment, err := e.startByHand(ctx, c, Console{first: first})
		if err == nil {
			attachment.Close()
		}
		return err
	})
}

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
