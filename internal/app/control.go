package app

import (
	"cmp"
	"context"
	"fmt"

	"yoq/internal/rollout"
)

// Control pauses, resumes or cancels an app's rollout. It returns when that is
// stored: whoever is carrying the release out acts on it, or else the monitor.
func (m *Manager) Control(ctx context.Context, app string, to rollout.Control) (Release, error) {
	r, err := m.Current(ctx, app)
	row, rowErr := m.db.App(ctx, app)
	if err != nil || rowErr != nil {
		return r, cmp.Or(err, rowErr)
	}
	active := false
	err = m.checkpoint(ctx, &r, func() {
		active = row.Enabled && r.Rollout.Controllable()
		if active && r.Status == rollout.Recorded {
			r.Rollout.Control = to
		} else if active {
			r.step(rollout.Event{Control: to})
		}
	})
	if err == nil && !active {
		return r, fmt.Errorf("app %s has no active rollout; its current release is %s", app, r.Status)
	} else if err != nil || !r.Status.Unfinished() {
		return r, err
	}
	return r, m.site.Monitor()
}
