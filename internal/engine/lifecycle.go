package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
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

// StartAfter starts a container unless it runs. If there is a first, it is
// called when all is ready but the program, and the ports are bound.
func (e *Engine) StartAfter(ctx context.Context, id string, first func(context.Context) error) error {
	return e.locked(ctx, id, func(c *state.Container) error {
		if _, err := e.runOf(*c); err == nil && c.Desired == state.Running {
			return nil
		}
		// If a stop was abandoned, it may still be on its way out.
		if err := e.endRun(ctx, *c, nil); err != nil {
			return err
		}
		return detach(e.startByHand(ctx, c, Console{first: first}))
	})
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
	if storeErr := e.db.UpdateContainer(context.WithoutCancel(ctx), *c); storeErr != nil {
		return nil, errors.Join(err, storeErr)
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

// Restart stops a container if it runs, and starts it. It stays locked
// throughout, so one made with --rm is not removed in between.
func (e *Engine) Restart(ctx context.Context, ref string, timeout *time.Duration) error {
	return e.RestartAfter(ctx, ref, timeout, nil)
}

// RestartAfter is [Engine.Restart], with first as for [Engine.StartAfter].
func (e *Engine) RestartAfter(ctx context.Context, ref string, timeout *time.Duration, first func(context.Context) error) error {
	return e.lockedRef(ctx, ref, func(c *state.Container) error {
		if _, err := e.runOf(*c); err == nil {
			e.drainForExit(*c)
		}
		if err := e.endRun(ctx, *c, timeout); err != nil {
			return err
		}
		return detach(e.startByHand(ctx, c, Console{first: first}))
	})
}

// endRun makes way for another run of a locked container, and records no exit.
func (e *Engine) endRun(ctx context.Context, c state.Container, timeout *time.Duration) error {
	if run, err := e.runOf(c); err == nil {
		if err := terminate(ctx, run, c.Config, timeout); err != nil {
			return err
		}
	}
	return e.release(c.ID)
}

// detach takes the outcome of a start that nobody attends.
func detach(attachment *Attachment, err error) error {
	if err == nil {
		attachment.Close()
	}
	return err
}
