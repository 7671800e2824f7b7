package engine

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/lock"
	"yoq/internal/state"
	"yoq/runtime"
)

// Recover finishes whatever killed processes or a reboot left undone. When
// there is nothing, it costs one index read, and a flock and a stat for each container.
func (e *Engine) Recover(ctx context.Context) error {
	unsettled, err := e.db.Unsettled(ctx)
	if err != nil {
		return err
	}
	present, err := e.run.Containers()
	if err != nil {
		return err
	}
	errs := errors.Join(e.recoverKey(ctx), e.store.Tidy(), e.builds.Tidy(), e.keeper.Renew(ctx), e.recoverMonitor(ctx))
	if len(present) > 0 {
		errs = errors.Join(errs, e.keeper.Ensure(), e.recoverRules(ctx), e.recoverFiles(ctx))
	}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(present, maps.Keys(unsettled))))) {
		if unsettled[id] != state.Removed && runtime.Supervised(e.run.Container(id)) && !e.awaitsThaw(id) {
			continue
		}
		held, err := e.run.Locks().Try(containerLock(id))
		if errors.Is(err, lock.ErrHeld) {
			continue // It is being seen to.
		} else if err != nil {
			return errors.Join(errs, err)
		}
		_, err = e.settle(ctx, id)
		errs = errors.Join(errs, state.IgnoreGone(err), held.Close())
	}
	return errs
}

// settle does what is overdue for a locked container: it thaws a run that a killed
// commit had paused, adopts one that has lost its supervisor, and after one that has
// ended it records the exit, frees what the run held, and removes or restarts the container.
// Each part can be done twice. If the container is gone, the error is [state.ErrNotFound].
func (e *Engine) settle(ctx context.Context, id string) (state.Container, error) {
	c, err := e.db.Container(ctx, id)
	if errors.Is(err, state.ErrNotFound) {
		return c, errors.Join(err, e.releaseOrphan(ctx, id))
	} else if err != nil {
		return c, err
	}

	dir := e.run.Container(id)
	run, err := runtime.Load(dir)
	if err == nil && e.awaitsThaw(id) {
		if err := e.thaw(id, run); err != nil {
			return c, err
		}
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return c, err
	case c.Desired == state.Removed:
		if err := kill(ctx, run); err != nil {
			return c, err
		}
	case run.Alive() && runtime.Supervised(dir):
		return c, nil
	case run.Alive():
		session, err := e.adopt(ctx, c, run)
		if err == nil {
			session.Close()
		}
		if !errors.Is(err, runtime.ErrNotRunning) {
			return c, err
		}
	default:
		if err := run.Wait(ctx); err != nil {
			return c, err
		}
	}

	// The row of a container that is about to go is not worth a write.
	ended := c.Unfinished()
	if ended {
		recordExit(&c, runtime.ExitOf(dir))
	}
	if ended && !c.Config.AutoRemove {
		if err := e.db.UpdateContainer(ctx, c); err != nil {
			return c, err
		}
		crash.Point("exit.recorded")
	}
	if ended && c.Config.Role != nil {
		defer e.Announce()
	}
	if err := e.release(id); err != nil {
		return c, err
	}
	switch {
	case c.Desired == state.Removed || c.Desired == state.Stopped && c.Config.AutoRemove:
		if err := e.erase(ctx, c, c.Config.AutoRemove); err != nil {
			return c, err
		}
		return c, &goneError{c}
	case c.Desired == state.Running:
		return c, e.scheduleRestart(c)
	}
	return c, nil
}

// goneError reports that settling a container removed it.
type goneError struct{ last state.Container }

func (e *goneError) Error() string { return "container " + e.last.Name + " has ended and was removed" }
func (e *goneError) Unwrap() error { return state.ErrNotFound }

// recordExit leaves the container desired to run only if it is to be restarted.
func recordExit(c *state.Container, exit runtime.Exit) {
	c.Finished, c.ExitCode, c.OOMKilled = exit.Time, exit.Code, exit.OOMKilled
	if c.Desired != state.Running {
		return
	}
	if c.Config.Restart.Wants(exit.Code, c.Restarts) {
		c.Backoff = container.NextBackoff(c.Backoff, c.Finished.Sub(c.Started))
	} else {
		c.Desired = state.Stopped
	}
}

// release frees what a run held. The run directory goes last, since it is how
// the next command knows that there is something to free.
func (e *Engine) release(id string) error {
	dir := e.run.Container(id)
	_, err := os.Lstat(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := e.addresses.Release(id); err != nil {
		return err
	}
	crash.Point("exit.address")
	if _, err := os.Lstat(filepath.Join(dir, bridgedMark)); err == nil {
		if err := e.keeper.Forget(id); err != nil {
			return err
		}
	}
	crash.Point("exit.names")
	err = runtime.Destroy(dir)
	crash.Point("exit.released")
	return err
}

// releaseOrphan frees a run that has no row here, unless another state
// directory will see to it.
func (e *Engine) releaseOrphan(ctx context.Context, id string) error {
	dir := e.run.Container(id)
	if home, err := os.Readlink(filepath.Join(dir, homeLink)); err == nil && home != e.home {
		if _, err := os.Stat(containerDir(home, id)); !errors.Is(err, fs.ErrNotExist) {
			return nil
		}
	}
	if run, err := runtime.Load(dir); err == nil && run.Alive() {
		// A build step that is not locked has lost its build.
		if _, err := os.Lstat(filepath.Join(dir, stepMark)); err != nil {
			return nil //nolint:nilerr // It is no step.
		}
		if err := kill(ctx, run); err != nil {
			return err
		}
	}
	return e.release(id)
}

// settleUnlocked is settle for a caller that does not hold the lock.
func (e *Engine) settleUnlocked(ctx context.Context, id string) error {
	return state.IgnoreGone(e.locked(ctx, id, func(*state.Container) error { return nil }))
}
