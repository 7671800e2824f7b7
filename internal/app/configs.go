package app

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"yoq/internal/container"
	"yoq/manifest"
)

// configOf is the version that a workload has in a release.
func (r Record) configOf(workload string, use manifest.ConfigUse) container.ConfigRef {
	if use.Rollout {
		return container.ConfigRef{Name: use.Name, Version: r.Configs[workload][use.Name]}
	}
	return container.ConfigRef{Name: use.Name, Version: use.Version}
}

// pinConfigs gives the workloads in scope the latest version of each config that they roll out.
func (m *Manager) pinConfigs(ctx context.Context, r *Record) error {
	all, pins := workloadsOf(r.Snapshot), map[string]map[string]int{}
	maps.Copy(pins, r.Configs)
	for _, name := range r.Scope {
		delete(pins, name)
		for _, use := range all[name].Configs {
			if !use.Rollout {
				continue
			}
			latest, err := m.db.Config(ctx, container.ConfigRef{Name: use.Name})
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			if pins[name] == nil {
				pins[name] = map[string]int{}
			}
			pins[name][use.Name] = latest.Version
		}
	}
	r.Configs = pins
	return nil
}

// Behind lists the running apps that roll a config out, and lack this version of it.
func (m *Manager) Behind(ctx context.Context, ref container.ConfigRef) (behind []string, _ error) {
	apps, err := m.db.Apps(ctx)
	for _, app := range apps {
		if !app.Enabled {
			continue
		}
		r, readErr := m.effective(ctx, app)
		err = errors.Join(err, readErr)
		lacks := func(pins map[string]int) bool { return pins[ref.Name] != 0 && pins[ref.Name] != ref.Version }
		if slices.ContainsFunc(slices.Collect(maps.Values(r.Configs)), lacks) {
			behind = append(behind, app.Name)
		}
	}
	return behind, err
}

// RollOutConfig makes a release of an app as it is, but for a version of one config.
func (m *Manager) RollOutConfig(ctx context.Context, app string, ref container.ConfigRef) (Release, error) {
	return m.reapply(ctx, app, func() (Record, error) {
		s, err := m.Summary(ctx, app)
		if err != nil {
			return Record{}, err
		} else if s.Current.Status.Unfinished() {
			return Record{}, busy(app)
		}
		r, err := m.effective(ctx, s.App)
		r.Trigger, r.Source = Applied, ""
		for _, pins := range r.Configs {
			if pins[ref.Name] != 0 {
				pins[ref.Name] = ref.Version
			}
		}
		return r.Record, err
	})
}
