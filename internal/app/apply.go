package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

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
