package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/manifest"
)

// Options adjust [Manager.Apply].
type Options struct {
	// Only names the workloads to apply, with what they depend on unless Alone is set.
	Only  []string
	Alone bool
	Manner

	SkipPreflight bool
	// Pull, if set, replaces each workload's policy.
	Pull engine.PullPolicy
	// Stale says whether a workload's image is to be built even if there is one. By default all are.
	Stale   func(workload string) bool
	NoCache bool
	// Identities does what [IdentitiesAsked] does, for a client whose environment is not ours.
	Identities bool
}

// IdentitiesAsked reports whether this process is to give every workload a certificate.
func IdentitiesAsked() bool { return os.Getenv("YOQ_SERVICE_MTLS") == "1" }

// Apply makes a release of an app, and carries it out. If ctx ends first, the
// release stays unfinished. The release is returned if one was stored.
func (m *Manager) Apply(ctx context.Context, app *manifest.App, o Options) (Release, error) {
	claim, err := m.claim(app.App)
	if err != nil {
		return Release{}, err
	}
	defer claim.Close()
	record, row, err := m.propose(ctx, app, o)
	if err != nil {
		return Release{}, err
	}
	if row.Enabled && row.Dir != app.Dir && row.Dir != "" && app.Dir != "" {
		m.observer.Warn(fmt.Sprintf("app %s was last applied from %s; to run both, give one another name with -p", app.App, row.Dir))
	}
	if m.clustered {
		m.warnOfClusterLimits(record.Snapshot)
	}
	m.warnOfDeadAlerts(record.Snapshot)
	r := newRelease(record)
	err = m.prepare(ctx, &r.Record, app.Environment, o)
	if missing, ok := errors.AsType[*pullError](err); ok && ctx.Err() == nil && row.Enabled {
		// Stored so that status says why. One that is under way is left to finish.
		if current, _ := m.Current(ctx, app.App); !current.Status.Unfinished() {
			r.refuse(missing.Name, string(missing.kind), rollout.Failure{Reason: rollout.ImagePullFailed, Detail: missing.cause.Error()})
			return r, errors.Join(err, m.store(ctx, r, func(*state.App) {}))
		}
	}
	if err != nil {
		return Release{}, err
	}
	return m.release(ctx, r, app.Dir, claim)
}

// release lets go of the claim if the operator pauses, so that another can take its place.
func (m *Manager) release(ctx context.Context, r Release, dir string, claim *os.File) (Release, error) {
	if _, err := m.newDeployment(ctx, r); err != nil {
		return Release{}, err
	}
	err := m.store(ctx, r, func(a *state.App) {
		a.Dir, a.Enabled, a.Monitored = cmp.Or(dir, a.Dir), true, a.Monitored || r.needsMonitor()
	})
	if err != nil {
		return Release{}, err
	}
	crash.Point("rollout.stored")
	if err = m.hold(ctx, r); err == nil {
		err = m.carryOut(ctx, &r, func() bool {
			if claim.Close() == nil {
				m.observer.Say(r.Snapshot.App, "paused; `yoq rollout resume` goes on")
			}
			return true
		})
	}
	if err == nil && r.Status == rollout.Completed && !m.clustered {
		err = m.awaitRoutes(ctx, r)
	}
	if err != nil {
		return r, err
	}
	return r, r.Err()
}

// HandOver has an unfinished release carried on in the background.
func (m *Manager) HandOver() error { return m.site.Monitor() }

func (r Record) needsMonitor() bool {
	s := r.Snapshot
	return r.Identities || len(s.Crons) > 0 || s.Backup != nil || slices.ContainsFunc(s.Services, func(s manifest.Service) bool {
		return len(s.Routes) > 0 || s.TLS != nil || s.HealthCheck != nil || s.ReadyTimeout > 0 || s.Alerts != nil
	})
}

// serve makes a completed release the one that says what the app is.
func (m *Manager) serve(ctx context.Context, r Release) error {
	app := r.Snapshot.App
	err := m.locked(ctx, cronLock, app, func() error {
		return m.db.UpdateApp(ctx, app, func(a *state.App) {
			a.Serving, a.Monitored = r.ID, r.needsMonitor()
			all := workloadsOf(r.Snapshot)
			for name, o := range a.Overrides {
				if w, present := all[name]; !present {
					delete(a.Overrides, name)
				} else if o.From != w.service.Replicas {
					a.Overrides[name] = state.Override{Disabled: o.Disabled, Paused: o.Paused}
				}
			}
		})
	})
	m.refreshRoutes(ctx)
	if err = errors.Join(err, m.hold(ctx, r), m.placeOrders(ctx, r.Snapshot)); err == nil && r.needsMonitor() {
		err = m.site.Monitor()
	}
	return err
}

// propose works out a release, but for its new images. What is not chosen is
// carried over as it is, so that the snapshot describes all that will run.
func (m *Manager) propose(ctx context.Context, app *manifest.App, o Options) (Record, state.App, error) {
	record := Record{
		Trigger: Applied, Snapshot: app.Snapshot, Images: map[string]string{}, Asked: o.Only, Manner: o.Manner,
		Clustered: m.clustered, Identities: o.Identities || IdentitiesAsked(),
	}
	row, err := m.db.App(ctx, app.App)
	if state.IgnoreGone(err) != nil {
		return record, row, err
	}
	all := workloadsOf(app.Snapshot)
	if record.Scope, err = all.choose(o.Only, o.Alone); err != nil {
		return record, row, err
	}
	var before Release
	if row.Enabled || row.Serving != "" {
		if before, err = m.effective(ctx, row); err != nil {
			return record, row, err
		}
	}
	chosen := func(name string) bool { return slices.Contains(record.Scope, name) }
	carried := func(name string) bool {
		return !chosen(name) && (len(o.Only) > 0 || slices.Contains(app.Inactive, name))
	}
	s, old := &record.Snapshot, before.Snapshot
	s.Services = merge(s.Services, old.Services, func(s manifest.Service) string { return s.Name }, chosen, carried)
	s.Crons = merge(s.Crons, old.Crons, func(c manifest.Cron) string { return c.Name }, chosen, carried)
	unique := func(name string) bool { _, present := all[name]; return carried(name) && !present }
	s.Workers = merge(s.Workers, old.Workers, func(w manifest.Worker) string { return w.Name }, always, unique)

	carries := false
	record.Configs, record.Origins = map[string]map[string]int{}, map[string]map[string]string{}
	for name := range workloadsOf(*s) {
		record.Origins[name] = app.Origins[name]
		if pin, pinned := before.Images[name]; pinned && carried(name) {
			record.Images[name], record.Configs[name], record.Origins[name], carries = pin, before.Configs[name], before.Origins[name], true
		}
	}
	if carries {
		s.Volumes = merge(s.Volumes, old.Volumes, func(v manifest.Volume) string { return v.Name }, always, always)
		s.Networks = merge(s.Networks, old.Networks, func(n manifest.Network) string { return n.Name }, always, always)
		s.Secrets = merge(s.Secrets, old.Secrets, func(s manifest.Secret) string { return s.Name }, always, always)
	}
	return record, row, nil
}

func always(string) bool { return true }

// merge takes some of each list by name, and the newer of two with the same.
func merge[T any](newer, older []T, name func(T) string, takeNewer, takeOlder func(string) bool) []T {
	merged := slices.DeleteFunc(append([]T{}, newer...), func(v T) bool { return !takeNewer(name(v)) })
	for _, v := range older {
		if takeOlder(name(v)) {
			merged = append(merged, v)
		}
	}
	slices.SortStableFunc(merged, func(a, b T) int { return cmp.Compare(name(a), name(b)) })
	return slices.CompactFunc(merged, func(a, b T) bool { return name(a) == name(b) })
}

// choose lists what an apply acts on. By default that is all but the workers
// that nothing depends on.
func (all workloads) choose(only []string, alone bool) ([]string, error) {
	for _, name := range only {
		if _, known := all[name]; !known {
			return nil, fmt.Errorf("the app has no service %q; it has %s", name, strings.Join(all.names(), ", "))
		} else if all[name].kind == container.Training && !alone {
			return nil, fmt.Errorf("%s is a training job; run `yoq train start %[1]s`", name)
		}
	}
	if alone && len(only) > 0 {
		return slices.Compact(slices.Sorted(slices.Values(only))), nil
	}
	if len(only) == 0 {
		only = slices.DeleteFunc(all.names(), func(name string) bool { return all[name].onDemand() })
	}
	return all.closure(only), nil
}
