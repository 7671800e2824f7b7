package engine

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/proc"
	"yoq/internal/state"
	"yoq/runtime"
)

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

// Halt is [Engine.Stop] for a container that may have ended or gone already.
func (e *Engine) Halt(ctx context.Context, id string, timeout *time.Duration) error {
	err := e.Stop(ctx, id, timeout)
	if errors.Is(err, errNotRunning) {
		return nil
	}
	return state.IgnoreGone(err)
}

func terminate(ctx context.Context, run *runtime.Container, config container.Config, timeout *time.Duration) error {
	signal, err := container.ParseSignal(config.StopSignal)
	if err != nil {
		return err
	}
	// A PID 1 never hears of a signal that it has made no arrangement for, where any
	// other process would die of it. Apps are stopped too often to wait that out.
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
	err = run.Wait(grace)
	if timedOut := grace.Err() != nil && ctx.Err() == nil; timedOut {
		return kill(ctx, run)
	}
	return err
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
	if held, err := e.run.Locks().Try(containerLock(c.ID)); err == nil {
		_ = held.Close()
		return false
	}
	run, err := e.runOf(c)
	return err == nil && run.Signal(unix.SIGKILL) == nil
}
