package app

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
)

// Boot starts what should run and does not, as after a reboot: first the
// containers with the policy "always", oldest first, and then each enabled app
// in the order of its dependencies. Workers that have succeeded do not run again.
func (m *Manager) Boot(ctx context.Context) error {
	containers, errs := m.engine.Containers(ctx)
	for _, c := range containers {
		// Its policy would start it in a moment, whatever it depends on.
		if c.Status == engine.Restarting && c.Config.Role != nil {
			errs = errors.Join(errs, m.engine.Halt(ctx, c.ID, nil))
		}
	}
	for _, c := range slices.Backward(containers) {
		if c.Status == engine.Restarting && c.Config.Role == nil && c.Config.Restart.When == container.Always {
			if err := m.engine.StartAfter(ctx, c.ID, nil); err != nil {
				errs = errors.Join(errs, fmt.Errorf("%s: %w", c.Name, err))
				continue
			}
			m.observer.Say(c.Name, "started")
		}
	}
	apps, err := m.db.Apps(ctx)
	return errors.Join(errs, err, inParallel(apps, func(app state.App) error {
		if err := m.restore(ctx, app.Name); err != nil {
			return fmt.Errorf("app %s: %w", app.Name, err)
		}
		return nil
	}))
}

func (m *Manager) restore(ctx context.Context, app string) error {
	return m.locked(ctx, appLock, app, func() error {
		row, err := m.db.App(ctx, app)
		if err != nil || !row.Enabled {
			return ignoreGone(err)
		}
		r, err := m.effective(ctx, row)
		if err != nil {
			return err
		}
		all := workloadsOf(r.Snapshot)
		d, err := m.partialDriver(ctx, r, slices.DeleteFunc(all.names(), func(name string) bool {
			return all[name].kind != container.Service || r.Images[name] == "" && !container.IsPath(all[name].Image)
		}))
		if err != nil {
			return err
		}
		return d.converge(ctx)
	})
}
