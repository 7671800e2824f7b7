package app

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/manifest"
)

// Pause takes a service out of traffic and leaves it running, or puts it back.
func (m *Manager) Pause(ctx context.Context, app, service string, paused bool) error {
	return m.override(ctx, app, service, func(o *state.Override, _ manifest.Service) error {
		o.Paused = paused
		return nil
	}, func(d *driver, replicas []engine.Container) error {
		return inParallel(replicas, func(c engine.Container) error { return d.setPaused(ctx, c, paused) })
	})
}

func (m *Manager) setPaused(ctx context.Context, c engine.Container, paused bool) error {
	return state.IgnoreGone(m.site.SetRole(ctx, c.ID, func(role *container.Role) { role.Paused = paused }))
}

// enforceOverride finishes what a killed command had stored.
func (d *deployment) enforceOverride(ctx context.Context, c engine.Container) (err error) {
	o := d.overrides[c.Config.Role.Name]
	if c.Config.Role.Paused != o.Paused {
		err = d.setPaused(ctx, c, o.Paused)
	}
	if o.Disabled && c.Active() {
		err = errors.Join(err, d.stop(ctx, c, true))
	}
	return err
}

// Disable stops a service and keeps it stopped, or starts it again.
func (m *Manager) Disable(ctx context.Context, app, service string, disabled bool) error {
	return m.override(ctx, app, service, func(o *state.Override, _ manifest.Service) error {
		o.Disabled = disabled
		return nil
	}, func(d *driver, replicas []engine.Container) error {
		if !disabled {
			// Releases have passed it by. One that runs may be ahead of the serving release, and stays.
			d.Keep = slices.ContainsFunc(replicas, isUp)
			return d.converge(ctx)
		}
		return inParallel(replicas, func(c engine.Container) error { return d.stop(ctx, c, true) })
	})
}

// Scale gives a service this many replicas, until a release changes its own number.
func (m *Manager) Scale(ctx context.Context, app, service string, replicas int) error {
	return m.override(ctx, app, service, func(o *state.Override, s manifest.Service) error {
		o.Scale, o.From = &replicas, s.Replicas
		switch {
		case replicas < 0 || replicas > manifest.MaxReplicas:
			return fmt.Errorf("%d replicas cannot be; give from 0 to %d", replicas, manifest.MaxReplicas)
		case s.GPUMesh != nil:
			return fmt.Errorf("%s is a gpu_mesh; change its world_size", service)
		case replicas > 1 && (s.ContainerName != "" || s.NetworkMode == string(container.HostNetwork)):
			return fmt.Errorf("%s has a container_name or the host's network, which replicas cannot share; drop that first", service)
		}
		return nil
	}, func(d *driver, _ []engine.Container) error { return d.converge(ctx) })
}

// override stores a change, and then has act bring the service's containers in line.
func (m *Manager) override(ctx context.Context, app, service string,
	change func(*state.Override, manifest.Service) error, act func(*driver, []engine.Container) error,
) error {
	claim, err := m.claim(app)
	if err != nil {
		return err
	}
	defer claim.Close()
	if current, err := m.Current(ctx, app); err != nil {
		return err
	} else if current.Status.Unfinished() {
		return busy(app)
	}
	return m.locked(ctx, appLock, app, func() error {
		row, err := m.db.App(ctx, app)
		if err != nil {
			return err
		} else if !row.Enabled {
			return fmt.Errorf("app %s is not running; `yoq up` starts it", app)
		}
		r, err := m.effective(ctx, row)
		if err != nil {
			return err
		}
		w, o := workloadsOf(r.Snapshot)[service], row.Overrides[service]
		if w.kind != container.Service {
			return fmt.Errorf("app %s has no service %q; `yoq status` lists them", app, service)
		}
		if err := change(&o, w.service); err != nil {
			return err
		}
		if err := m.db.UpdateApp(ctx, app, func(a *state.App) { a.Overrides[service] = o }); err != nil {
			return err
		}
		crash.Point("service.stored")
		d, err := m.partialDriver(ctx, r, []string{service})
		replicas, membersErr := m.site.Members(ctx, app, service)
		if err := errors.Join(err, membersErr); err != nil {
			return err
		}
		return act(d, replicas)
	})
}

// partialDriver is for bringing some services in line with r. It replaces no
// container, and stores no release.
func (m *Manager) partialDriver(ctx context.Context, r Release, scope []string) (*driver, error) {
	r.Scope, r.Asked, r.Manner = scope, nil, Manner{Keep: true, Sensitive: r.Sensitive}
	r.Status, r.Rollout = rollout.Recorded, rollout.Rollout{Control: rollout.Active}
	d, err := m.newDeployment(ctx, r)
	if err != nil {
		return nil, err
	}
	d.partial = true
	return &driver{deployment: d, release: &r, paused: func() bool { return false }, save: func(_ context.Context, _ *Release, change func()) error {
		change()
		return nil
	}}, nil
}

func (d *driver) converge(ctx context.Context) error {
	if err := d.run(ctx); err != nil {
		return err
	}
	return d.release.Err()
}
