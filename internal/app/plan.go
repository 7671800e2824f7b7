package app

import (
	"context"
	"slices"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/manifest"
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

// replicas is how many containers a workload has, whether or not they are to run.
func (w workload) replicas(o state.Override) int {
	switch {
	case w.mesh != nil:
		return w.mesh.WorldSize
	case w.kind != container.Service:
		return 1
	case o.Scale != nil && o.From == w.service.Replicas:
		return *o.Scale
	}
	return w.service.Replicas
}

// A slot is the place of one replica.
type slot struct {
	name    string
	replica int
}

func slotOf(c engine.Container) slot { return slot{c.Config.Role.Name, c.Config.Role.Replica} }

// incumbents picks the container that holds each slot, from members that are
// newest first. Any other was left by a rollout that did not end well.
func incumbents(members []engine.Container) map[slot]engine.Container {
	holders := map[slot]engine.Container{}
	for _, stage := range []container.Stage{container.Current, container.Previous} {
		for _, c := range members {
			if _, taken := holders[slotOf(c)]; !taken && c.Config.Role.Stage == stage {
				holders[slotOf(c)] = c
			}
		}
	}
	return holders
}

func isUp(c engine.Container) bool { return c.Status == engine.Running || c.Status == engine.Paused }

func isServing(c engine.Container) bool {
	return isUp(c) && (c.Health.State == "" || c.Health.State == probe.Healthy)
}

// plan compares the release with the containers that there are.
func (d *deployment) plan(ctx context.Context) (rollout.Policy, []rollout.Target, error) {
	members, err := d.site.Members(ctx, d.app, "")
	if err != nil {
		return rollout.Policy{}, nil, err
	}
	holders, order := incumbents(members), d.workloads.closure(d.Scope)
	planned, renewed := map[string][]rollout.Target{}, map[string]bool{}
	for _, name := range order {
		t := d.templates[name]
		if t == nil || t.kind != container.Service || d.overrides[name].Disabled {
			continue
		}
		follows := slices.ContainsFunc(t.DependsOn, func(dep string) bool { return renewed[dep] && t.Dependencies[dep].Restart })
		planned[name] = d.planService(t, holders, d.Recreate || follows)
		if d.sparing { // One that stopped for its successor must not run beside it.
			planned[name] = slices.DeleteFunc(planned[name], func(t rollout.Target) bool {
				place := slot{name, t.Replica}
				return t.Keeps != "" && holders[place].Config.Role.Stage == container.Previous &&
					slices.ContainsFunc(members, func(c engine.Container) bool { return slotOf(c) == place && c.ID != t.Keeps && c.Active() })
			})
		}
		renewed[name] = slices.ContainsFunc(planned[name], func(t rollout.Target) bool { return t.Replaces != "" })
	}
	// A worker runs for the sake of what is about to be launched, or because it has not yet succeeded as it is.
	wanted := map[string]bool{}
	for _, name := range slices.Backward(order) {
		t := d.templates[name]
		if t == nil {
			continue
		}
		if last, ran := holders[slot{name, 1}]; t.kind == container.Worker {
			done := ran && last.Config.Role.Hash == t.role.Hash && last.Status == engine.Stopped && last.ExitCode == 0
			if !done || wanted[name] || slices.Contains(d.Asked, name) {
				for replica := range t.replicas(state.Override{}) {
					planned[name] = append(planned[name], rollout.Target{Replica: replica + 1})
				}
			}
		}
		launches := slices.ContainsFunc(planned[name], func(t rollout.Target) bool { return t.Keeps == "" || !isUp(holders[slot{name, t.Replica}]) })
		for _, dep := range t.DependsOn {
			wanted[dep] = wanted[dep] || launches
		}
	}

	var targets []rollout.Target
	var changed, replaced []manifest.Rollout
	placed, inherited := map[string]bool{}, map[string][]rollout.Need{}
	for _, name := range order {
		w := d.workloads[name]
		var needs []rollout.Need
		for _, dep := range w.DependsOn {
			if len(planned[dep]) > 0 && placed[dep] {
				needs = append(needs, rollout.Need{Name: dep, Dependency: w.Dependencies[dep]})
			} else if len(planned[dep]) == 0 && !isUp(holders[slot{dep, 1}]) { // Order still holds across a worker that is left out.
				needs = append(needs, inherited[dep]...)
			}
		}
		placed[name], inherited[name] = true, needs
		for _, t := range planned[name] {
			t.Kind, t.Name, t.Phase = string(w.kind), name, rollout.Pending
			t.Needs = needs
			if targets = append(targets, t); t.Batched {
				replaced = append(replaced, w.service.Rollout)
			} else if w.kind == container.Service {
				changed = append(changed, w.service.Rollout)
			}
		}
	}
	if len(replaced) > 0 {
		changed = replaced
	}
	policy := rollout.Merge(changed)
	if d.Quick {
		policy.Strategy, policy.Delay, policy.Parallelism = manifest.Rolling, 0, max(len(targets), 1)
	}
	return policy, targets, nil
}

func (d *deployment) planService(t *template, holders map[slot]engine.Container, force bool) (targets []rollout.Target) {
	outdated := func(c engine.Container) bool { return force || !d.Keep && c.Config.Role.Hash != t.role.Hash }
	count, contested, serving := t.replicas(d.overrides[t.Name]), false, false
	for replica := 1; replica <= count; replica++ {
		c, held := holders[slot{t.Name, replica}]
		contested = contested || held && outdated(c) && isServing(c)
		serving = serving || held && isServing(c)
	}
	if t.mesh != nil { // Ranks of two releases cannot work together, so all are replaced at once.
		contested, serving = false, false
	}
	// A health check would keep a new replica out of traffic by itself.
	joins := serving && !contested && !d.Quick && !t.request.Config.Checked()
	for replica := 1; replica <= count; replica++ {
		switch c, held := holders[slot{t.Name, replica}]; {
		case !held:
			targets = append(targets, rollout.Target{Replica: replica, Batched: contested, Joins: joins})
		case outdated(c):
			targets = append(targets, rollout.Target{Replica: replica, Batched: contested, Joins: joins, Replaces: c.ID, Exclusive: !isServing(c) || t.mesh != nil || t.excludes(c.Config)})
		case !isServing(c) || c.Config.Role.Stage != container.Current:
			targets = append(targets, rollout.Target{Replica: replica, Keeps: c.ID})
		}
	}
	return targets
}
