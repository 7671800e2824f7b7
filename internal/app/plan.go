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

// A planner compares a release with the containers that there are.
type planner struct {
	*deployment
	members []engine.Container
	holders map[slot]engine.Container
	// order has dependencies first.
	order   []string
	planned map[string][]rollout.Target // by workload
}

func (d *deployment) plan(ctx context.Context) (rollout.Policy, []rollout.Target, error) {
	members, err := d.site.Members(ctx, d.app, "")
	if err != nil {
		return rollout.Policy{}, nil, err
	}
	p := planner{d, members, incumbents(members), d.workloads.closure(d.Scope), map[string][]rollout.Target{}}
	p.planServices()
	p.planWorkers()
	targets := p.targets()
	return d.policyFor(targets), targets, nil
}

func (p planner) planServices() {
	renewed := map[string]bool{}
	for _, name := range p.order {
		t := p.templates[name]
		if t == nil || t.kind != container.Service || p.overrides[name].Disabled {
			continue
		}
		follows := slices.ContainsFunc(t.DependsOn, func(dep string) bool { return renewed[dep] && t.Dependencies[dep].Restart })
		targets := p.planService(t, p.Recreate || follows)
		if p.sparing {
			targets = slices.DeleteFunc(targets, func(t rollout.Target) bool { return t.Keeps != "" && p.gaveWay(slot{name, t.Replica}) })
		}
		p.planned[name] = targets
		renewed[name] = slices.ContainsFunc(targets, func(t rollout.Target) bool { return t.Replaces != "" })
	}
}

func (p planner) planService(t *template, force bool) (targets []rollout.Target) {
	outdated := func(c engine.Container) bool { return force || !p.Keep && c.Config.Role.Hash != t.role.Hash }
	count := t.replicas(p.overrides[t.Name])
	var contested, serving bool
	for replica := 1; replica <= count; replica++ {
		c, held := p.holders[slot{t.Name, replica}]
		contested = contested || held && outdated(c) && isServing(c)
		serving = serving || held && isServing(c)
	}
	if t.mesh != nil { // Ranks of two releases cannot work together, so all are replaced at once.
		contested, serving = false, false
	}
	// A health check would keep a new replica out of traffic by itself.
	joins := serving && !contested && !p.Quick && !t.request.Config.Checked()
	for replica := 1; replica <= count; replica++ {
		switch c, held := p.holders[slot{t.Name, replica}]; {
		case !held:
			targets = append(targets, rollout.Target{Replica: replica, Batched: contested, Joins: joins})
		case outdated(c):
			exclusive := !isServing(c) || t.mesh != nil || t.excludes(c.Config)
			targets = append(targets, rollout.Target{Replica: replica, Batched: contested, Joins: joins, Replaces: c.ID, Exclusive: exclusive})
		case !isServing(c) || c.Config.Role.Stage != container.Current:
			targets = append(targets, rollout.Target{Replica: replica, Keeps: c.ID})
		}
	}
	return targets
}

// gaveWay reports whether a slot's holder has stopped for a successor, beside which it must not run.
func (p planner) gaveWay(place slot) bool {
	holder := p.holders[place]
	return holder.Config.Role.Stage == container.Previous &&
		slices.ContainsFunc(p.members, func(c engine.Container) bool { return slotOf(c) == place && c.ID != holder.ID && c.Active() })
}

// planWorkers has one run for the sake of what is about to be launched, or because it has not yet succeeded as it is.
func (p planner) planWorkers() {
	wanted := map[string]bool{}
	for _, name := range slices.Backward(p.order) {
		t := p.templates[name]
		if t == nil {
			continue
		}
		if t.kind == container.Worker {
			last, ran := p.holders[slot{name, 1}]
			done := ran && last.Config.Role.Hash == t.role.Hash && last.Status == engine.Stopped && last.ExitCode == 0
			if !done || wanted[name] || slices.Contains(p.Asked, name) {
				for replica := range t.replicas(state.Override{}) {
					p.planned[name] = append(p.planned[name], rollout.Target{Replica: replica + 1})
				}
			}
		}
		launches := slices.ContainsFunc(p.planned[name], func(t rollout.Target) bool {
			return t.Keeps == "" || !isUp(p.holders[slot{name, t.Replica}])
		})
		for _, dep := range t.DependsOn {
			wanted[dep] = wanted[dep] || launches
		}
	}
}

// targets puts what is planned in order, each with what it needs.
func (p planner) targets() (targets []rollout.Target) {
	listed, inherited := map[string]bool{}, map[string][]rollout.Need{}
	for _, name := range p.order {
		w := p.workloads[name]
		var needs []rollout.Need
		for _, dep := range w.DependsOn {
			if len(p.planned[dep]) > 0 && listed[dep] {
				needs = append(needs, rollout.Need{Name: dep, Dependency: w.Dependencies[dep]})
			} else if len(p.planned[dep]) == 0 && !isUp(p.holders[slot{dep, 1}]) { // Order still holds across a worker that is left out.
				needs = append(needs, inherited[dep]...)
			}
		}
		listed[name], inherited[name] = true, needs
		for _, t := range p.planned[name] {
			t.Kind, t.Name, t.Phase, t.Needs = string(w.kind), name, rollout.Pending, needs
			targets = append(targets, t)
		}
	}
	return targets
}

// policyFor goes by the services that are replaced in batches or, with none, by all that change.
func (d *deployment) policyFor(targets []rollout.Target) rollout.Policy {
	batched := slices.ContainsFunc(targets, func(t rollout.Target) bool { return t.Batched })
	var asked []manifest.Rollout
	for _, t := range targets {
		if w := d.workloads[t.Name]; w.kind == container.Service && t.Batched == batched {
			asked = append(asked, w.service.Rollout)
		}
	}
	policy := rollout.Merge(asked)
	if d.Quick {
		policy.Strategy, policy.Delay, policy.Parallelism = manifest.Rolling, 0, max(len(targets), 1)
	}
	return policy
}
