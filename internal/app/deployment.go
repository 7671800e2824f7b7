package app

import (
	"context"
	"errors"
	"slices"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
)

// A deployment carries out one release, with the app's lock held.
type deployment struct {
	*Manager
	id string
	Record
	app       string
	workloads workloads
	templates map[string]*template // of those in scope
	overrides map[string]state.Override
	// partial is set if it only brings a service in line with a release that is serving.
	partial bool
	// sparing is set if it must remove nothing, since a rollout may want it back.
	sparing bool

	// launches bounds those under way, beyond which they only slow each other.
	launches chan struct{}
}

func (m *Manager) newDeployment(ctx context.Context, r Release) (*deployment, error) {
	row, err := m.db.App(ctx, r.Snapshot.App)
	if state.IgnoreGone(err) != nil {
		return nil, err
	}
	d := &deployment{
		Manager: m, id: r.ID, Record: r.Record, app: row.Name, workloads: workloadsOf(r.Snapshot),
		templates: map[string]*template{}, overrides: row.Overrides, launches: make(chan struct{}, 16),
	}
	t := newTranslator(r.Snapshot, r.Sensitive)
	for _, name := range r.Scope {
		if d.templates[name], err = m.template(ctx, r, t, d.workloads[name]); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// finish removes the replicas that were replaced and, if the release is
// completed, all else that it has no place for.
func (d *deployment) finish(ctx context.Context, r Release) error {
	members, err := d.site.Members(ctx, d.app, "")
	if err != nil {
		return err
	}
	if err = inParallel(members, func(c engine.Container) error { return d.enforceOverride(ctx, c) }); d.sparing {
		return err
	}
	completed, holders := r.Rollout.Outcome == rollout.Completed, incumbents(members)
	obsolete := slices.DeleteFunc(members, func(c engine.Container) bool {
		replaced := slices.ContainsFunc(r.Rollout.Targets, func(t rollout.Target) bool { return t.Replaces == c.ID && t.Phase == rollout.Ready })
		role := c.Config.Role
		w, wanted := d.workloads[role.Name]
		misplaced := w.kind != role.Kind || role.Replica > w.replicas(d.overrides[role.Name]) || holders[slotOf(c)].ID != c.ID
		if d.templates[role.Name] == nil {
			misplaced = !wanted && !d.partial && len(d.Asked) == 0
		}
		byHand := role.Replica == 0 || role.Kind == container.Training
		return !replaced && (!completed || !misplaced || byHand)
	})
	if completed && !d.partial { // First, so that no cron that has gone is started again.
		err = errors.Join(err, d.serve(ctx, r))
	}
	return errors.Join(err, inParallel(obsolete, func(c engine.Container) error { return d.retire(ctx, c) }))
}
