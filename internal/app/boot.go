package app

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/runtime"
)

// Boot starts what should run and does not, as after a reboot: first the
// containers with the policy "always", oldest first, and then each enabled app
// in the order of its dependencies. Workers that have succeeded do not run again.
func (m *Manager) Boot(ctx context.Context) error {
	containers, errs := m.engine.Containers(ctx)
	halted := map[string]bool{}
	for _, c := range containers {
		// Its policy would start it in a moment, whatever it depends on.
		if c.Status == engine.Restarting && c.Config.Role != nil {
			halted[c.ID] = true
			errs = errors.Join(errs, m.site.Halt(ctx, c.ID, nil))
		}
	}
	for _, c := range slices.Backward(containers) {
		if c.Status == engine.Restarting && c.Config.Role == nil && c.Config.Restart.When == container.Always {
			if err := m.site.StartAfter(ctx, c.ID, nil); err != nil {
				errs = errors.Join(errs, fmt.Errorf("%s: %w", c.Name, err))
				continue
			}
			m.observer.Say(c.Name, "started")
		}
	}
	apps, err := m.db.Apps(ctx)
	for _, app := range apps {
		if app.Enabled {
			errs = errors.Join(errs, m.refetch(ctx, app))
		}
	}
	return errors.Join(errs, err, inParallel(apps, func(app state.App) error {
		err := m.locked(ctx, appLock, app.Name, func() error {
			return errors.Join(m.wake(ctx, app.Name), m.restore(ctx, app.Name), m.unhalt(ctx, app.Name, halted))
		})
		if err != nil {
			return fmt.Errorf("app %s: %w", app.Name, err)
		}
		return nil
	}))
}

// unhalt hands back to their restart policy those whose turn has not come, as when a dependency is slow to recover.
func (m *Manager) unhalt(ctx context.Context, app string, halted map[string]bool) error {
	row, rowErr := m.db.App(ctx, app)
	members, errs := m.site.Members(ctx, app, "")
	for _, c := range members {
		if role := c.Config.Role; halted[c.ID] && row.Enabled && !row.Overrides[role.Name].Disabled && role.Stage == container.Current {
			errs = errors.Join(errs, state.IgnoreGone(m.site.StartAfter(ctx, c.ID, nil)))
		}
	}
	return errors.Join(state.IgnoreGone(rowErr), errs)
}

// restore starts an app's services as its last completed release has them. If
// there is none, it starts only those that got as far as a container.
func (m *Manager) restore(ctx context.Context, app string) error {
	row, err := m.db.App(ctx, app)
	if err != nil || !row.Enabled {
		return state.IgnoreGone(err)
	}
	r, err := m.effective(ctx, row)
	members, membersErr := m.site.Members(ctx, app, "")
	if err := errors.Join(err, membersErr); err != nil {
		return err
	}
	all, holders := workloadsOf(r.Snapshot), incumbents(members)
	d, err := m.partialDriver(ctx, r, slices.DeleteFunc(all.names(), func(name string) bool {
		_, begun := holders[slot{name, 1}]
		return all[name].kind != container.Service || !r.hasImage(all[name]) || row.Serving == "" && !begun
	}))
	if err != nil {
		return err
	}
	d.sparing = true
	return d.converge(ctx)
}

// recoverLost readies a rollout that a reboot has interrupted: what served before
// it is started, and those of its replicas that are then not running begin again.
func (d *deployment) recoverLost(ctx context.Context, r *Release) error {
	isLost := func(c engine.Container) bool { return !isUp(c) && c.ExitCode == runtime.UnknownExit }
	members, err := d.site.Members(ctx, d.app, "")
	if err != nil || !slices.ContainsFunc(members, isLost) {
		return err
	}
	if err := d.restore(ctx, d.app); ctx.Err() == nil && err != nil { // The release may be what mends it.
		d.observer.Warn(fmt.Sprintf("app %s: %v", d.app, err))
	}
	var lost []int
	for i, t := range r.Rollout.Targets {
		o, err := d.occupants(ctx, t)
		if err != nil {
			return err
		} else if o.ours != nil && isLost(*o.ours) {
			lost = append(lost, i)
		}
	}
	return d.checkpoint(ctx, r, func() { r.step(rollout.Event{Lost: lost}) })
}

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
