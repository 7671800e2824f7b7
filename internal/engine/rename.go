package engine

import (
	"context"

	"yoq/internal/container"
	"yoq/internal/state"
)

// Rename changes a container's name, in DNS too. Its hostname stays.
func (e *Engine) Rename(ctx context.Context, ref, name string) error {
	if err := container.CheckName(name); err != nil {
		return err
	}
	return e.lockedRef(ctx, ref, func(c *state.Container) error {
		if err := e.db.RenameContainer(ctx, c.ID, name); err != nil {
			return err
		}
		observed := e.observe(*c)
		if !observed.Addr.IsValid() {
			return nil
		}
		if _, err := e.addresses.Reserve(c.ID, dnsNames(name, c.ID), observed.Ports); err != nil {
			return err
		}
		bridge, err := e.keeper.Sync(c.ID)
		if err != nil {
			return err
		}
		return bridge.Close()
	})
}
