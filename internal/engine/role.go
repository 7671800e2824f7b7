package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"yoq/internal/container"
	"yoq/internal/state"
	"yoq/network"
)

// Members lists an app's containers, newest first: all of them, or one workload's.
// It does not wait for one that is being launched, which has no PID yet.
func (e *Engine) Members(ctx context.Context, app, workload string) ([]Container, error) {
	rows, err := e.db.Members(ctx, app, workload)
	all := make([]Container, len(rows))
	for i, row := range rows {
		all[i] = e.observe(row)
	}
	return all, err
}

// SetRole changes a container's role. When it returns, its traffic is as that says.
func (e *Engine) SetRole(ctx context.Context, id string, change func(*container.Role)) error {
	defer e.Announce()
	return e.locked(ctx, id, func(c *state.Container) error {
		if c.Config.Role == nil {
			return fmt.Errorf("container %s belongs to no app", c.Name)
		}
		change(c.Config.Role)
		if err := e.db.UpdateRole(ctx, c.ID, *c.Config.Role); err != nil {
			return err
		}
		return e.updateEndpoint(c.ID, func(ep *network.Endpoint) { ep.Draining = c.Config.Role.Withheld() })
	})
}

// updateEndpoint does nothing to a container that is not on the bridge now.
func (e *Engine) updateEndpoint(id string, change func(*network.Endpoint)) error {
	if _, err := e.addresses.Update(id, change); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	bridge, err := e.keeper.Sync(id)
	if err != nil {
		return err
	}
	return bridge.Close()
}

// StartAfter starts a container unless it runs. If there is a first, it is
// called when all is ready but the program, and the ports are bound.
func (e *Engine) StartAfter(ctx context.Context, id string, first func(context.Context) error) error {
	return e.locked(ctx, id, func(c *state.Container) error {
		if run, notRunning := e.runOf(*c); notRunning == nil && c.Desired == state.Running {
			return nil
		} else if notRunning == nil { // A stop was abandoned, and it may be on its way out.
			if err := terminate(ctx, run, c.Config, nil); err != nil {
				return err
			}
			if err := e.release(id); err != nil {
				return err
			}
		}
		attachment, err := e.startByHand(ctx, c, Console{first: first})
		if err == nil {
			attachment.Close()
		}
		return err
	})
}

// Halt is [Engine.Stop] for a container that may have ended or gone already.
func (e *Engine) Halt(ctx context.Context, id string, timeout *time.Duration) error {
	err := e.Stop(ctx, id, timeout)
	if errors.Is(err, errNotRunning) {
		return nil
	}
	return state.IgnoreGone(err)
}
