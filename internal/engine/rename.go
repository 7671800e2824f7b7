package engine

import (
	"context"

	"yoq/internal/state"
)

// Rename changes a container's name, in DNS too, and so the rules that it is
// under. Its hostname stays.
func (e *Engine) Rename(ctx context.Context, ref, name string) error {
	return e.lockedRef(ctx, ref, func(c *state.Container) error {
		if err := c.Config.CheckName(name); err != nil {
			return err
		}
		return e.changeRules(ctx, func() error {
			if c.Unfinished() {
				if err := e.checkEnforceable(ctx, name, c.ID, c.Config); err != nil {
					return err
				}
			}
			return e.db.RenameContainer(ctx, c.ID, name)
		})
	})
}
