package app

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/wait"
)

// eachWorkload calls act with the containers of each workload: after its
// dependencies' or, if reverse is set, before them.
func (m *Manager) eachWorkload(ctx context.Context, app string, reverse bool, act func([]engine.Container) error) error {
	members, err := m.site.Members(ctx, app, "")
	if err != nil {
		return err
	}
	byName := map[string][]engine.Container{}
	var names []string
	for _, c := range members {
		name := c.Config.Role.Name
		byName[name] = append(byName[name], c)
		if len(byName[name]) == 1 {
			names = append(names, name)
		}
	}
	current, _ := m.Current(ctx, app) // Without it there is no order to keep.
	all, follows := workloadsOf(current.Snapshot), map[string][]string{}
	// A snapshot that was merged from two may have a cycle, which this order breaks.
	order := all.closure(all.names())
	for i, name := range order {
		for _, dep := range all.closure(all[name].DependsOn) {
			if !slices.Contains(order[:i], dep) {
				continue
			} else if reverse {
				follows[dep] = append(follows[dep], name)
			} else {
				follows[name] = append(follows[name], dep)
			}
		}
	}
	return inOrder(names, func(name string) []string { return follows[name] }, func(name string) error { return act(byName[name]) })
}

// disable gives up any release under way, and calls work once nothing more will be started.
func (m *Manager) disable(ctx context.Context, app string, work func() error) error {
	if err := m.checkNotPlaced(ctx, app); err != nil {
		return err
	}
	for {
		// An apply that has the claim ends on seeing this, but may have yet to store its release.
		claim, claimErr := m.claim(app)
		err := m.locked(ctx, cronLock, app, func() error { return m.db.DisableApp(ctx, app) })
		if claimErr == nil {
			defer claim.Close()
		}
		m.site.Announce()
		switch {
		case err != nil:
			return err
		case claimErr == nil:
			m.refreshRoutes(ctx)
			return m.locked(ctx, appLock, app, work)
		case !errors.Is(claimErr, ErrBusy):
			return claimErr
		}
		if err := wait.For(ctx, 10*glance); err != nil {
			return err
		}
	}
}

// Bystanders lists an app's workloads that are running or scheduled, and not among these.
func (m *Manager) Bystanders(ctx context.Context, app string, named []string) (others []string) {
	members, _ := m.site.Members(ctx, app, "") // The apply that follows meets the same error.
	row, _ := m.db.App(ctx, app)
	for _, c := range members {
		if role := c.Config.Role; (c.Active() || role.Kind == container.Cron && row.Enabled) && !slices.Contains(named, role.Name) {
			others = append(others, role.Name)
		}
	}
	return others
}

// Stop stops an app's containers, each before what it depends on, and keeps
// them. If any workloads are spared, the app stays enabled.
func (m *Manager) Stop(ctx context.Context, app string, spared []string, timeout *time.Duration) error {
	if err := m.stopJobs(ctx, app, spared); err != nil {
		return err
	}
	return m.disable(ctx, app, func() error {
		if len(spared) > 0 {
			if err := errors.Join(m.db.UpdateApp(ctx, app, func(a *state.App) { a.Enabled = true }), m.site.Monitor()); err != nil {
				return err
			}
		}
		return m.eachWorkload(ctx, app, true, func(replicas []engine.Container) error {
			if slices.Contains(spared, replicas[0].Config.Role.Name) {
				return nil
			}
			return inParallel(replicas, func(c engine.Container) error {
				err := m.site.Halt(ctx, c.ID, timeout)
				if err == nil && c.Active() {
					m.observer.Say(c.Name, "stopped")
				}
				return err
			})
		})
	})
}

// Kill cuts a [Manager.Stop] or a [Manager.Down] short.
func (m *Manager) Kill(ctx context.Context, app string, spared []string) error {
	members, err := m.site.Members(ctx, app, "")
	return errors.Join(err, inParallel(members, func(c engine.Container) error {
		if !slices.Contains(spared, c.Config.Role.Name) {
			_ = m.engine.Kill(ctx, c.ID, unix.SIGKILL) // It may have ended by itself.
		}
		return nil
	}))
}

// Down stops an app, and removes its containers and its own secrets. With
// volumes it also removes those, and the app's history.
func (m *Manager) Down(ctx context.Context, app string, timeout *time.Duration, volumes bool) error {
	if err := m.stopJobs(ctx, app, nil); err != nil {
		return err
	}
	return m.disable(ctx, app, func() error {
		err := m.eachWorkload(ctx, app, true, func(replicas []engine.Container) error {
			return inParallel(replicas, func(c engine.Container) error {
				err := errors.Join(m.site.Halt(ctx, c.ID, timeout), m.site.Discard(ctx, c))
				if err == nil {
					m.observer.Say(c.Name, "removed")
				}
				return err
			})
		})
		if err != nil {
			return err
		}
		if _, err = m.db.App(ctx, app); err == nil {
			err = errors.Join(m.db.SetHolds(ctx, app, nil), m.db.UpdateApp(ctx, app, func(a *state.App) {
				a.Serving, a.Monitored, a.Overrides = "", false, map[string]state.Override{}
			}))
		}
		if err = errors.Join(state.IgnoreGone(err), m.removeSecrets(ctx, app), m.db.ForgetCertificatesOf(ctx, app)); err != nil || !volumes {
			return err
		}
		return errors.Join(m.site.RemoveVolumes(ctx, app, m.observer), m.db.DeleteJobs(ctx, app), m.db.DeleteApp(ctx, app))
	})
}

func (m *Manager) removeSecrets(ctx context.Context, app string) error {
	names, errs := m.engine.SecretNames(ctx)
	for _, name := range names {
		if strings.HasPrefix(name, app+"/") {
			errs = errors.Join(errs, state.IgnoreGone(m.engine.RemoveSecret(ctx, name)))
		}
	}
	return errs
}
