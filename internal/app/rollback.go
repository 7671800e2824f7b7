package app

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"yoq/internal/rollout"
)

// RollbackTarget returns the release with this id or, with none, the previous successful one.
func (m *Manager) RollbackTarget(ctx context.Context, app, id string) (Release, error) {
	switch s, err := m.Summary(ctx, app); {
	case err != nil:
		return Release{}, err
	case id != "":
		return m.Release(ctx, app, id)
	case s.Previous == nil:
		return Release{}, fmt.Errorf("app %s has no successful release before the current one; `yoq history --app %[1]s` lists them", app)
	default:
		return *s.Previous, nil
	}
}

// Rollback applies an earlier release's snapshot again, with the images that it had.
func (m *Manager) Rollback(ctx context.Context, to Release) (Release, error) {
	record := to.Record
	record.Trigger, record.Source = RolledBack, to.ID
	for name, w := range workloadsOf(record.Snapshot) {
		if !w.onDemand() && !record.hasImage(w) {
			return Release{}, fmt.Errorf("release %s never had an image for %s; choose another", to.ID, name)
		}
	}
	if now, err := m.Current(ctx, record.Snapshot.App); err == nil && now.Status == rollout.Completed && now.Hash() == to.Hash() &&
		maps.Equal(now.Images, to.Images) && maps.EqualFunc(now.Configs, to.Configs, maps.Equal) {
		m.observer.Warn(fmt.Sprintf("release %s is the same as the current one; `yoq history --app` lists earlier ones for --release", to.ID))
	}
	return m.reapply(ctx, record.Snapshot.App, func() (Record, error) { return record, nil })
}

// reapply makes a release of one that was stored, and acts on all of it. It calls choose once no other apply can begin.
func (m *Manager) reapply(ctx context.Context, app string, choose func() (Record, error)) (Release, error) {
	claim, err := m.claim(app)
	if err != nil {
		return Release{}, err
	}
	defer claim.Close()
	record, err := choose()
	if err != nil {
		return Release{}, err
	}
	all := workloadsOf(record.Snapshot)
	record.Asked, record.Manner = nil, Manner{Sensitive: record.Sensitive}
	record.Scope, _ = all.choose(nil, false) // With no names it cannot fail.
	record.Scope = slices.DeleteFunc(record.Scope, func(name string) bool { return !record.hasImage(all[name]) })

	if err := m.provideAgain(ctx, &record); err != nil {
		return Release{}, err
	}
	return m.release(ctx, newRelease(record), "", claim)
}

// provideAgain is [Manager.prepare] for a record whose images are pinned.
func (m *Manager) provideAgain(ctx context.Context, record *Record) error {
	if m.clustered {
		return m.checkCluster(ctx, record)
	}
	// Secrets are not part of a release, so they are read again only after a `down`.
	n := needsOf(record)
	stored, err := m.engine.SecretNames(ctx)
	if err != nil {
		return err
	}
	environment := map[string]string{}
	for _, s := range n.snapshot.Secrets {
		if slices.Contains(stored, secretName(n.snapshot, s.Name)) {
			delete(n.secrets, s.Name)
		} else if value, set := os.LookupEnv(s.Variable); set {
			environment[s.Variable] = value
		}
	}
	values, err := n.readSecrets(environment)
	if err = errors.Join(err, m.preflight(ctx, n), m.checkPorts(ctx, record)); err != nil {
		return err
	}
	return m.provide(ctx, n, values)
}
