package engine

import (
	"context"
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"yoq/internal/state"
	"yoq/runtime"
)

// Attachment is a connection to a container's program, or to one that was
// executed in it. Close it to detach.
type Attachment struct {
	*runtime.Session
	ID string
	// Input is set if the program can be written to.
	Input bool

	engine *Engine // nil for an executed program, which leaves nothing to settle
}

func (e *Engine) attachment(c state.Container, session *runtime.Session) *Attachment {
	return &Attachment{Session: session, ID: c.ID, Input: c.Config.Interactive && session.HasInput(), engine: e}
}

func (e *Engine) attach(c state.Container, run *runtime.Container) (*Attachment, error) {
	session, err := run.Attach()
	if err != nil {
		return nil, err
	}
	return e.attachment(c, session), nil
}

// Attach connects to a running container.
func (e *Engine) Attach(ctx context.Context, ref string) (a *Attachment, err error) {
	err = e.withRun(ctx, ref, func(c *state.Container, run *runtime.Container) (err error) {
		a, err = e.attach(*c, run)
		return err
	})
	return a, err
}

// Wait copies the output until the program ends, and cleans up after it. If the
// supervisor is killed meanwhile, Wait replaces it and carries on.
func (a *Attachment) Wait(ctx context.Context, stdout, stderr io.Writer) (runtime.Exit, error) {
	exit, err := a.Copy(stdout, stderr)
	if a.engine == nil {
		return exit, err
	}
	for errors.Is(err, runtime.ErrSupervisorGone) {
		var session *runtime.Session
		if session, exit, err = a.engine.reconnect(ctx, a.ID); session != nil {
			defer session.Close() // after the clean-up, which spares the supervisor doing it
			exit, err = session.Copy(stdout, stderr)
		}
	}
	if err != nil {
		return exit, err
	}
	return exit, a.engine.settleUnlocked(context.WithoutCancel(ctx), a.ID)
}

// reconnect returns a session on a container's output or, if it has ended, how.
func (e *Engine) reconnect(ctx context.Context, id string) (*runtime.Session, runtime.Exit, error) {
	held, err := e.run.Locks().Take(containerLock(id))
	if err != nil {
		return nil, runtime.Exit{}, err
	}
	defer held.Close()
	c, err := e.db.Container(ctx, id)
	if err != nil {
		return nil, runtime.Exit{Code: runtime.UnknownExit}, state.IgnoreGone(err)
	}
	if run, err := e.runOf(c); err == nil {
		// A dying supervisor closes its sockets before it lets go of the lock.
		session, err := run.Attach()
		if err != nil && !errors.Is(err, runtime.ErrNotRunning) && !errors.Is(err, unix.EUSERS) {
			session, err = e.adopt(ctx, c, run)
		}
		if !errors.Is(err, runtime.ErrNotRunning) {
			return session, runtime.Exit{}, err
		}
	}
	c, err = e.settle(ctx, id)
	return nil, exitOf(c), state.IgnoreGone(err)
}

func exitOf(c state.Container) runtime.Exit {
	return runtime.Exit{Code: c.ExitCode, OOMKilled: c.OOMKilled, Time: c.Finished}
}

// Wait waits until a container is not running, and says how it ended.
func (e *Engine) Wait(ctx context.Context, ref string) (runtime.Exit, error) {
	c, err := e.db.FindContainer(ctx, ref)
	if err != nil {
		return runtime.Exit{}, err
	}
	// Attached, so that the exit is known even if --rm takes the row first.
	session, exit, err := e.reconnect(ctx, c.ID)
	if session == nil {
		return exit, err
	}
	defer session.Close()
	return e.attachment(c, session).Wait(ctx, io.Discard, io.Discard)
}
