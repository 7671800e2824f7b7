package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/lock"
	"yoq/internal/state"
	"yoq/internal/userns"
)

// RestartProcess is the argv[0] of the process that waits out a back-off. Its
// arguments are those of [RestartWhenDue].
const RestartProcess = "yoq-restart"

// backingOff reports whether a container has ended and is to be restarted.
func backingOff(c state.Container) bool { return c.Desired == state.Running && !c.Finished.IsZero() }

// scheduleRestart starts a process to wait out this back-off, unless one is at
// it. That process holds a lock to say so, and is replaced if it is killed.
func (e *Engine) scheduleRestart(c state.Container) error {
	claim, err := e.run.Locks().Try(lock.Number("restart", fmt.Sprint(c.ID, c.Finished.UnixNano())))
	if errors.Is(err, lock.ErrHeld) {
		return nil
	} else if err != nil {
		return err
	}
	defer claim.Close()
	if err := os.MkdirAll(e.containerDir(c.ID), 0o755); err != nil {
		return err
	}
	return e.run.Background([]string{RestartProcess, e.home, c.ID}, nil, claim)
}

// RestartWhenDue waits out a container's back-off and starts it again. It
// returns early if the container is stopped, started or removed meanwhile.
func RestartWhenDue(ctx context.Context, home, id string) error {
	unix.CloseOnExec(userns.ExtraFD) // the claim
	changes, err := watchPath(containerDir(home, id), unix.IN_ATTRIB|unix.IN_DELETE_SELF)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer changes.close()
	e, err := Open(ctx, home)
	if err != nil {
		return err
	}
	first, err := e.db.Container(ctx, id)
	if err != nil {
		return state.IgnoreGone(err)
	}
	// A clock that was set back must not stretch the wait.
	due := time.Now().Add(min(time.Until(first.Finished.Add(first.Backoff)), first.Backoff))
	for waiting := true; waiting && err == nil; {
		err = e.locked(ctx, id, func(c *state.Container) error {
			waiting = backingOff(*c) && c.Finished.Equal(first.Finished)
			if !waiting || time.Now().Before(due) {
				return nil
			}
			waiting = false
			c.Restarts++
			return detach(e.start(ctx, c, Console{}))
		})
		if waiting && err == nil {
			select {
			case <-changes.events:
			case <-time.After(time.Until(due)):
			}
		}
	}
	return state.IgnoreGone(err)
}

// wakeRestarter tells a waiting [RestartWhenDue] that the row has changed.
func (e *Engine) wakeRestarter(id string) {
	now := time.Now()
	_ = os.Chtimes(e.containerDir(id), now, now) // At worst it wakes when due.
}
