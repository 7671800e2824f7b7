package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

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
