package app

import (
	"context"
	"fmt"
	"slices"

	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/manifest"
)

// Summary is an app, with its current release and the previous successful one.
type Summary struct {
	state.App
	Current  Release
	Previous *Release
	Jobs     []Job
}

// Summary describes one app.
func (m *Manager) Summary(ctx context.Context, app string) (s Summary, err error) {
	if s.App, err = m.db.App(ctx, app); err != nil {
		return s, err
	}
	if s.Current, err = m.Current(ctx, app); err != nil {
		return s, err
	}
	if s.Jobs, err = m.jobs(ctx, app); err != nil {
		return s, err
	}
	completed, err := m.releases(ctx, app, rollout.Completed, 2)
	if i := slices.IndexFunc(completed, func(r Release) bool { return r.ID != s.Current.ID }); i >= 0 {
		s.Previous = &completed[i]
	}
	return s, err
}

// Summaries describes all apps, by name.
func (m *Manager) Summaries(ctx context.Context) (all []Summary, _ error) {
	apps, err := m.db.Apps(ctx)
	for _, app := range apps {
		if s, err := m.Summary(ctx, app.Name); err == nil {
			all = append(all, s)
		} else if state.IgnoreGone(err) != nil {
			return nil, err
		}
	}
	return all, err
}

// History lists an app's releases, the current one first. Given a workload, it
// lists those that had it otherwise than the one before.
func (m *Manager) History(ctx context.Context, app, workload string) ([]Release, error) {
	all, err := m.releases(ctx, app, "", -1)
	if workload == "" {
		return all, err
	}
	var changes []Release
	for i, r := range all {
		if _, has := workloadsOf(r.Snapshot)[workload]; has && (i == len(all)-1 || differs(r, all[i+1], workload) || all[i+1].Status != rollout.Completed) {
			changes = append(changes, r)
		}
	}
	return changes, err
}

func differs(a, b Release, workload string) bool {
	return a.Images[workload] != b.Images[workload] || len(differingKeys(workloadsOf(a.Snapshot)[workload], workloadsOf(b.Snapshot)[workload])) > 0
}

// EarlierService returns a service as the last successful release that had it otherwise than the current.
func (m *Manager) EarlierService(ctx context.Context, app, service string) (manifest.Service, Release, error) {
	all, err := m.releases(ctx, app, "", -1)
	if err != nil {
		return manifest.Service{}, Release{}, err
	}
	for _, r := range all {
		if s := workloadsOf(r.Snapshot)[service].service; s.Name != "" && r.Status == rollout.Completed && differs(r, all[0], service) {
			return s, r, nil
		}
	}
	return manifest.Service{}, Release{}, fmt.Errorf("no successful release had %s otherwise than now; `yoq history %[1]s` lists its changes", service)
}
