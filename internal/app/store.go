package app

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"yoq/internal/rollout"
	"yoq/internal/state"
)

func decodeRelease(row state.Release) (Release, error) {
	r := Release{ID: row.ID, Created: row.Created, Status: rollout.Status(row.Status), SupersededBy: row.SupersededBy}
	if err := errors.Join(json.Unmarshal(row.Record, &r.Record), json.Unmarshal(row.Checkpoint, &r.Rollout)); err != nil {
		return r, fmt.Errorf("read release %s: %w", row.ID, err)
	}
	return r, nil
}

func (m *Manager) releases(ctx context.Context, app string, status rollout.Status, limit int) ([]Release, error) {
	rows, err := m.db.Releases(ctx, app, string(status), limit)
	all := make([]Release, len(rows))
	for i := 0; i < len(rows) && err == nil; i++ {
		all[i], err = decodeRelease(rows[i])
	}
	return all, err
}

// Release returns the one of an app's releases whose id starts so.
func (m *Manager) Release(ctx context.Context, app, id string) (Release, error) {
	row, err := m.db.Release(ctx, app, id)
	if err != nil {
		return Release{}, err
	}
	return decodeRelease(row)
}

// Current returns an app's latest release, whatever became of it.
func (m *Manager) Current(ctx context.Context, app string) (Release, error) {
	latest, err := m.releases(ctx, app, "", 1)
	if err != nil {
		return Release{}, err
	} else if len(latest) == 0 {
		return Release{}, fmt.Errorf("app %q %w; `yoq apps` lists them, and `yoq up` starts one", app, state.ErrNotFound)
	}
	return latest[0], nil
}

// effective returns the release that says what an app is: the one that is
// serving or, until there is one, the current.
func (m *Manager) effective(ctx context.Context, app state.App) (Release, error) {
	if app.Serving != "" {
		return m.Release(ctx, app.Name, app.Serving)
	}
	return m.Current(ctx, app.Name)
}

func (r Release) progress() (state.Progress, error) {
	checkpoint, err := json.Marshal(r.Rollout)
	waiting := r.Rollout.Control == rollout.Paused && len(r.Rollout.Tasks()) == 0
	return state.Progress{Status: string(r.Status), Working: r.Status.Unfinished() && !waiting, Checkpoint: checkpoint}, err
}

func (m *Manager) store(ctx context.Context, r Release, change func(*state.App)) error {
	record, recordErr := json.Marshal(r.Record)
	progress, err := r.progress()
	if err := errors.Join(recordErr, err); err != nil {
		return err
	}
	defer m.site.Announce()
	return m.db.AddRelease(ctx, state.Release{ID: r.ID, App: r.Snapshot.App, Created: r.Created, Record: record, Progress: progress}, change)
}

// checkpoint brings r up to date with what is stored, changes it unless it has
// been superseded, and stores it.
func (m *Manager) checkpoint(ctx context.Context, r *Release, change func()) error {
	return m.db.UpdateRelease(ctx, r.ID, func(p *state.Progress) (err error) {
		r.Status, r.SupersededBy, r.Rollout = rollout.Status(p.Status), p.SupersededBy, rollout.Rollout{}
		if err := json.Unmarshal(p.Checkpoint, &r.Rollout); err != nil || r.Status == rollout.Superseded {
			return err
		}
		change()
		*p, err = r.progress()
		return err
	})
}

// hold keeps what the current release and the last two completed ones need.
func (m *Manager) hold(ctx context.Context, current Release) error {
	completed, err := m.releases(ctx, current.Snapshot.App, rollout.Completed, 2)
	if err != nil {
		return err
	}
	if current.Rollout.Outcome == rollout.Completed && current.Status != rollout.Completed { // It is about to be one of the two.
		completed = completed[:min(len(completed), 1)]
	}
	var holds []state.Hold
	for _, r := range append([]Release{current}, completed...) {
		add := func(kind state.HoldKind, name string) {
			holds = append(holds, state.Hold{Kind: kind, Name: name, Release: r.ID})
		}
		for _, digest := range r.Images {
			add(state.HeldImage, digest)
		}
		for _, v := range r.Snapshot.Volumes {
			add(state.HeldVolume, volumeName(r.Snapshot.App, v))
		}
		for _, w := range workloadsOf(r.Snapshot) {
			for _, use := range w.Secrets {
				add(state.HeldSecret, secretName(r.Snapshot, use.Name))
			}
			for _, name := range dnsSecrets(w.service) {
				add(state.HeldSecret, secretName(r.Snapshot, name))
			}
			for _, use := range w.Configs {
				add(state.HeldConfig, r.configOf(w.Name, use).String())
			}
		}
	}
	return m.db.SetHolds(ctx, current.Snapshot.App, holds)
}
