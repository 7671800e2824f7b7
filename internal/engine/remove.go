package engine

import (
	"context"
	"errors"
	"fmt"

	"yoq/internal/crash"
	"yoq/internal/inroot"
	"yoq/internal/state"
)

// RemoveOptions adjust [Engine.Remove].
type RemoveOptions struct {
	Force   bool // kill the container if it runs
	Volumes bool // also remove its anonymous volumes
}

// Remove deletes a container with its writable layer and log.
func (e *Engine) Remove(ctx context.Context, ref string, options RemoveOptions) error {
	if options.Force {
		e.cutShort(ctx, ref)
	}
	err := e.lockedRef(ctx, ref, func(c *state.Container) error {
		if (c.Unfinished() || backingOff(*c)) && !options.Force {
			return fmt.Errorf("container %s is running; stop it first, or use rm -f", c.Name)
		}
		return e.remove(ctx, c, options.Volumes || c.Config.AutoRemove)
	})
	if _, removedItself := errors.AsType[*goneError](err); removedItself {
		return nil
	}
	return err
}

// remove kills and deletes a locked container.
func (e *Engine) remove(ctx context.Context, c *state.Container, volumes bool) error {
	run, notRunning := e.runOf(*c)
	// The mark has the next command finish the job. On a full disk it cannot be
	// written, and removing containers is how one makes room.
	if err := e.desire(ctx, c, state.Removed); err != nil && !errors.Is(err, state.ErrFull) {
		return err
	}
	crash.Point("rm.marked")
	if notRunning == nil {
		if err := kill(ctx, run); err != nil {
			return err
		}
	}
	crash.Point("rm.killed")
	if err := e.release(c.ID); err != nil {
		return err
	}
	return e.erase(ctx, *c, volumes)
}

// erase deletes what a container has on disk. Its row goes after its files, so
// that a crash leaves none that nothing names.
func (e *Engine) erase(ctx context.Context, c state.Container, volumes bool) error {
	if err := inroot.RemoveAll(e.containerDir(c.ID)); err != nil {
		return err
	}
	crash.Point("rm.files")
	if c.Config.Role != nil {
		defer e.Announce()
	}
	if err := e.db.DeleteContainer(ctx, c.ID); err != nil || !volumes {
		return err
	}
	var errs error
	for _, m := range c.Config.Mounts {
		if !m.Anonymous {
			continue
		}
		if v, err := e.db.Volume(ctx, m.Source); err == nil && len(v.Users) == 0 {
			errs = errors.Join(errs, e.RemoveVolume(ctx, v.Name))
		}
	}
	return errs
}

// PruneContainers removes every container that is not running, and returns their names.
func (e *Engine) PruneContainers(ctx context.Context) ([]string, error) {
	all, err := e.db.Containers(ctx)
	removed := []string{}
	for _, listed := range all {
		err = errors.Join(err, state.IgnoreGone(e.locked(ctx, listed.ID, func(c *state.Container) error {
			if c.Unfinished() || backingOff(*c) {
				return nil
			}
			if err := e.remove(ctx, c, false); err != nil {
				return err
			}
			removed = append(removed, c.Name)
			return nil
		})))
	}
	return removed, err
}
