package app

import (
	"context"
	"errors"
	"fmt"

	"yoq/image"
	"yoq/internal/state"
)

// refetch pulls the images that an app's release pins and this machine lacks, as after `yoq restore`.
func (m *Manager) refetch(ctx context.Context, app state.App) error {
	r, err := m.effective(ctx, app)
	if err != nil {
		return state.IgnoreGone(err)
	}
	var errs error
	all := workloadsOf(r.Snapshot)
	for _, name := range all.names() {
		w := all[name]
		if r.Images[name] == "" || w.Build != nil || w.Pull == "never" {
			continue
		}
		err := m.engine.Refetch(ctx, w.Image, r.Images[name], func() (image.Options, func()) {
			optionsFor, done := m.observer.Pulling()
			options := optionsFor(w.Image)
			options.Platform = w.Platform
			return options, done
		})
		if err != nil {
			errs = errors.Join(errs, fmt.Errorf("app %s: %s: %w", app.Name, name, err))
		}
	}
	return errs
}

// wake gives an app back to the monitor, from which `yoq restore` has taken it.
func (m *Manager) wake(ctx context.Context, name string) error {
	app, err := m.db.App(ctx, name)
	if err != nil || !app.Enabled || app.Monitored {
		return state.IgnoreGone(err)
	}
	r, err := m.effective(ctx, app)
	if err != nil || !r.needsMonitor() {
		return state.IgnoreGone(err)
	}
	return errors.Join(m.db.UpdateApp(ctx, name, func(a *state.App) { a.Monitored = true }), m.engine.Monitor())
}
