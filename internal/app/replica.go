package app

import (
	"context"
	"errors"
	"fmt"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
)

// occupants are the containers in a target's slot. Either of the first two may be missing.
type occupants struct {
	ours, old *engine.Container
	strays    []engine.Container
}

func (d *deployment) occupants(ctx context.Context, t rollout.Target) (o occupants, err error) {
	members, err := d.site.Members(ctx, d.app, t.Name)
	for _, c := range members {
		switch role := c.Config.Role; {
		case role.Replica != t.Replica:
		case c.ID == t.Replaces:
			o.old = &c
		case o.ours == nil && (c.ID == t.Keeps || t.Keeps == "" && role.Release == d.id):
			o.ours = &c
		default:
			o.strays = append(o.strays, c)
		}
	}
	return o, err
}

// launch starts a target's container. One that an earlier try left running is taken up.
func (d *deployment) launch(ctx context.Context, t rollout.Target) error {
	tmpl := d.templates[t.Name]
	o, err := d.occupants(ctx, t)
	if err != nil {
		return err
	}
	for _, c := range o.strays {
		if !d.sparing {
			err = errors.Join(err, d.retire(ctx, c))
		}
	}
	if err := errors.Join(err, d.freePorts(ctx, tmpl)); err != nil {
		return err
	}
	stage, old := container.Current, container.Config{}
	if t.Batched || t.Joins {
		stage = container.Next
	}
	var stopOld func(context.Context) error
	if o.old != nil {
		old = o.old.Config
		if t.Exclusive {
			stopOld = func(ctx context.Context) error { return d.demote(ctx, *o.old, true) }
		}
		// Unless it has a name or a port that we need, it serves until the last moment.
		if !t.Batched || portsClash(old, tmpl.request.Config) || t.Exclusive && gpusClash(old, tmpl.request.Config) {
			err = stopOld(ctx)
		} else if old.Role.Stage == container.Current { // A killed switch may have left it our name.
			err = d.restage(ctx, *o.old, container.Current)
		}
		if err != nil {
			return err
		}
	}
	if o.ours == nil {
		return d.create(ctx, tmpl.replica(t.Replica, stage, d.overrides[t.Name].Paused, old), stopOld)
	}
	if tmpl.kind == container.Worker {
		if c, err := d.site.Container(ctx, o.ours.ID); err != nil || c.Status == engine.Stopped && c.ExitCode == 0 {
			return err
		}
	}
	// In the middle of a switch, its name is still its predecessor's.
	if !d.sparing || o.ours.Config.Role.Stage != stage {
		if err := d.restage(ctx, *o.ours, stage); err != nil {
			return err
		}
	}
	if err := d.site.StartAfter(ctx, o.ours.ID, stopOld); err != nil || isUp(*o.ours) {
		return err
	}
	d.observer.Say(o.ours.Name, "started")
	return nil
}

func (d *deployment) create(ctx context.Context, req Replica, first func(context.Context) error) (err error) {
	req.Transfer.Warn = d.observer.Warn
	if first == nil {
		d.launches <- struct{}{}
		defer func() { <-d.launches }()
		_, err = d.site.Launch(ctx, req, true)
	} else {
		var id string
		if id, err = d.site.Launch(ctx, req, false); err == nil {
			err = d.site.StartAfter(ctx, id, first)
		}
	}
	if err == nil {
		d.observer.Say(req.Name, "started")
	}
	return err
}

// freePorts stops the containers of other services that have a port which cannot be shared.
func (d *deployment) freePorts(ctx context.Context, tmpl *template) error {
	if len(tmpl.request.Config.Ports) == 0 {
		return nil
	}
	members, err := d.site.Members(ctx, d.app, "")
	for _, c := range members {
		if c.Active() && c.Config.Role.Name != tmpl.Name && portsClash(c.Config, tmpl.request.Config) {
			err = errors.Join(err, d.stop(ctx, c, true))
		}
	}
	return err
}

// restage gives a container a stage, and the name that goes with it.
func (d *deployment) restage(ctx context.Context, c engine.Container, stage container.Stage) error {
	if err := d.setStage(ctx, c, stage); err != nil {
		return err
	}
	role := c.Config.Role
	if name := stagedName(d.workloads[role.Name].containerName(d.app, role.Replica), stage); name != c.Name {
		return d.site.Rename(ctx, c.ID, name)
	}
	return nil
}

func (d *deployment) setStage(ctx context.Context, c engine.Container, stage container.Stage) error {
	// Even if the row has it: a process may have been killed before the network did.
	return d.site.SetRole(ctx, c.ID, func(role *container.Role) { role.Stage = stage })
}

// demote stops a replica, and keeps it in case it is wanted back.
func (d *deployment) demote(ctx context.Context, c engine.Container, hurry bool) error {
	if err := d.restage(ctx, c, container.Previous); err != nil {
		return state.IgnoreGone(err)
	}
	return d.stop(ctx, c, hurry)
}

// switchTo lets the new replica have traffic before the old one loses it.
func (d *deployment) switchTo(ctx context.Context, t rollout.Target) error {
	o, err := d.occupants(ctx, t)
	if err != nil {
		return err
	}
	if err := d.recheck(ctx, t); err != nil { // It may have waited long for the others.
		return err
	}
	err = d.setStage(ctx, *o.ours, container.Current)
	if err == nil && o.old != nil {
		err = state.IgnoreGone(d.restage(ctx, *o.old, container.Previous))
	}
	if err == nil {
		err = d.restage(ctx, *o.ours, container.Current)
	}
	if err == nil && o.old != nil {
		err = d.stop(ctx, *o.old, false)
	}
	if err == nil {
		d.observer.Say(d.templates[t.Name].containerName(d.app, t.Replica), "replaced")
	}
	return err
}

// undo brings back the replica that a target replaced, and stops the target's
// own, which stays for its log. One that took nothing out of traffic is left
// running, as it may yet turn healthy, unless the whole release is taken back.
func (d *deployment) undo(ctx context.Context, t rollout.Target, all bool) error {
	if t.Keeps != "" || t.Kind != string(container.Service) || !t.Batched && !all {
		return nil
	}
	o, err := d.occupants(ctx, t)
	if err != nil {
		return err
	}
	stopOurs := func(ctx context.Context) error {
		if o.ours == nil {
			return nil
		}
		if err := d.restage(ctx, *o.ours, container.Next); err != nil {
			return state.IgnoreGone(err)
		}
		return d.stop(ctx, *o.ours, t.Exclusive)
	}
	if o.old == nil {
		return stopOurs(ctx)
	}
	if o.old.Config.Role.Stage == container.Previous && t.Batched {
		if err := d.revive(ctx, t, o, stopOurs); err != nil {
			return fmt.Errorf("bring back the old replica: %w", err)
		}
		d.observer.Say(o.old.Config.Hostname, "restored")
	}
	if err := errors.Join(d.setStage(ctx, *o.old, container.Current), stopOurs(ctx)); err != nil {
		return err
	}
	return d.restage(ctx, *o.old, container.Current)
}

func (d *deployment) revive(ctx context.Context, t rollout.Target, o occupants, stopOurs func(context.Context) error) error {
	var first func(context.Context) error
	if o.ours != nil && (portsClash(o.old.Config, o.ours.Config) || t.Exclusive && gpusClash(o.old.Config, o.ours.Config)) {
		if err := stopOurs(ctx); err != nil {
			return err
		}
	} else if t.Exclusive {
		first = stopOurs
	}
	err := d.site.StartAfter(ctx, o.old.ID, first)
	if err == nil {
		err = d.awaitReady(ctx, o.old.ID, readiness{listening: true})
	} else if failure, _ := errors.AsType[rollout.Failure](err); failure.Reason != rollout.PlacementFailed { // That one starts when its node returns.
		return err
	}
	// Nothing is left to fall back on, so it gets traffic if ever it can take it.
	if t.Exclusive && errors.As(err, new(rollout.Failure)) {
		d.observer.Warn(fmt.Sprintf("%s: %v", o.old.Name, err))
		return nil
	}
	return err
}

// How long a replica may keep its clients once it gets no new ones. Pooled
// connections never end, and in a hurry nothing else is serving meanwhile.
const (
	drainTime   = 10 * time.Second
	hurriedTime = 2 * time.Second
)

// stop drains a replica, and stops it.
func (d *deployment) stop(ctx context.Context, c engine.Container, hurry bool) error {
	limit := drainTime
	switch set := d.workloads[c.Config.Role.Name].service.Rollout.DrainTimeout; {
	case d.Quick:
		limit = 0
	case set != nil:
		limit = time.Duration(*set)
	case hurry:
		limit = hurriedTime
	}
	return d.site.DrainAndStop(ctx, c, limit)
}

func (d *deployment) retire(ctx context.Context, c engine.Container) error {
	role := c.Config.Role
	if err := d.stop(ctx, c, false); err != nil {
		return err
	}
	if err := d.site.Discard(ctx, c); err != nil {
		return err
	}
	if role.Kind == container.Service && role.Stage == container.Current {
		d.observer.Say(c.Name, "removed")
	}
	return nil
}
