package app

import (
	"context"
	"errors"
	"slices"
	"time"

	"yoq/internal/crash"
	"yoq/internal/rollout"
)

// A driver does the tasks of a rollout, and feeds their results back to it.
type driver struct {
	*deployment
	release *Release
	// save is [Manager.checkpoint], unless the rollout is not to be stored.
	save func(ctx context.Context, r *Release, change func()) error
	// paused is called when only the operator can move the rollout on. It says whether to wait for that.
	paused func() bool

	running map[int]job // by target
	results chan rollout.Event
}

type job struct {
	rollout.Task
	abandon context.CancelFunc
}

// carryOut takes a stored release to its end, or until paused gives up.
func (m *Manager) carryOut(ctx context.Context, r *Release, paused func() bool) error {
	return m.locked(ctx, appLock, r.Snapshot.App, func() error {
		if err := m.checkpoint(ctx, r, func() {}); err != nil || !r.Status.Unfinished() {
			return err
		}
		d, err := m.newDeployment(ctx, *r)
		if err != nil && ctx.Err() == nil { // It would fail so for ever.
			return errors.Join(err, m.checkpoint(ctx, r, func() {
				r.refuse(r.Snapshot.App, "app", rollout.Failure{Reason: rollout.StartFailed, Detail: err.Error()})
			}))
		} else if err != nil {
			return err
		}
		if r.Status == rollout.InProgress {
			if err := d.recoverLost(ctx, r); err != nil {
				return err
			}
		}
		return (&driver{deployment: d, release: r, save: m.checkpoint, paused: paused}).run(ctx)
	})
}

// refuse ends a release that could not be begun.
func (r *Release) refuse(name, kind string, failure rollout.Failure) {
	r.Status = rollout.NothingPlaced
	r.Rollout = rollout.Rollout{
		Control: rollout.Active, Outcome: r.Status, Ended: true,
		Targets: []rollout.Target{{Kind: kind, Name: name, Phase: rollout.Failed, Failure: failure}},
	}
}

func (d *driver) run(ctx context.Context) error {
	r := d.release
	if r.Status == rollout.Recorded {
		policy, targets, err := d.plan(ctx)
		if err == nil {
			err = d.save(ctx, r, func() { r.Status, r.Rollout.Policy, r.Rollout.Targets = rollout.InProgress, policy, targets })
		}
		if err != nil {
			return err
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	d.running, d.results = map[int]job{}, make(chan rollout.Event, len(r.Rollout.Targets)+1)
	defer func() {
		cancel()
		for range d.running {
			<-d.results
		}
	}()
	announced := d.listen(ctx)
	for events := []rollout.Event{{}}; ; {
		if err := d.save(ctx, r, func() { r.step(events...) }); err != nil || !r.Status.Unfinished() {
			return err
		}
		crash.Point("rollout.checkpoint")
		d.dispatch(ctx)
		if len(d.running) == 0 && r.Rollout.Control == rollout.Paused && !d.paused() {
			return nil
		}
		var err error
		if events, err = d.await(ctx, announced); err != nil {
			return err
		}
	}
}

// listen tells of the operator's controls. Most rollouts are over before it
// begins to, and save the milliseconds that inotify takes to close.
func (d *driver) listen(ctx context.Context) <-chan struct{} {
	announced := make(chan struct{}, 1)
	timer := time.AfterFunc(time.Second/2, func() {
		_ = d.site.Until(ctx, func() (bool, error) { // Without it they take effect at the next step.
			select {
			case announced <- struct{}{}:
			default:
			}
			return false, nil
		})
	})
	context.AfterFunc(ctx, func() { timer.Stop() })
	return announced
}

func (d *driver) dispatch(ctx context.Context) {
	release := *d.release
	tasks := release.Rollout.Tasks()
	for _, j := range d.running {
		if !slices.Contains(tasks, j.Task) {
			j.abandon()
		}
	}
	for _, task := range tasks {
		if _, busy := d.running[task.Target]; busy {
			continue
		}
		ctx, abandon := context.WithCancel(ctx)
		d.running[task.Target] = job{task, abandon}
		go func() {
			defer abandon()
			err := d.perform(ctx, release, task)
			crash.Point("rollout." + string(task.Phase))
			ev := rollout.Event{Done: task, Failure: rollout.FailureOf(err)}
			if ctx.Err() != nil {
				ev = rollout.Event{Done: rollout.Task{Target: task.Target}}
			}
			d.results <- ev
		}()
	}
}

// await returns all that has happened, so that one checkpoint covers it.
func (d *driver) await(ctx context.Context, announced <-chan struct{}) (events []rollout.Event, err error) {
	var due <-chan time.Time
	if r := d.release.Rollout; !r.Due.IsZero() && r.Control == rollout.Active && len(d.running) == 0 {
		due = time.After(time.Until(r.Due))
	}
	select {
	case <-ctx.Done():
	case <-due:
	case <-announced:
	case ev := <-d.results:
		events = append(events, ev)
	}
	for len(d.results) > 0 {
		events = append(events, <-d.results)
	}
	for _, ev := range events {
		delete(d.running, ev.Done.Target)
	}
	// The delay between batches is there to see whether the earlier ones last.
	if r := d.release.Rollout; !r.Due.IsZero() {
		for i, t := range r.Targets[:r.BatchEnd] {
			if t.Batched && t.Phase == rollout.Ready {
				if err := d.recheck(ctx, t); err != nil {
					events = append(events, rollout.Event{Done: rollout.Task{Target: i, Phase: rollout.Ready}, Failure: rollout.FailureOf(err)})
				}
			}
		}
	}
	return append(events, rollout.Event{}), ctx.Err()
}

func (d *driver) perform(ctx context.Context, r Release, task rollout.Task) error {
	if task.Phase == rollout.Finishing {
		if err := d.finish(ctx, r); err != nil && ctx.Err() == nil {
			d.observer.Warn("clean up after the release: " + err.Error())
		}
		return nil
	}
	switch t := r.Rollout.Targets[task.Target]; task.Phase {
	case rollout.Launching:
		if tmpl := d.templates[t.Name]; tmpl.mesh != nil && t.Keeps == "" {
			return d.launchMesh(ctx, tmpl, t, r.Rollout.Targets)
		}
		return d.launch(ctx, t)
	case rollout.Checking:
		return d.check(ctx, r.Rollout, t)
	case rollout.Switching:
		return d.switchTo(ctx, t)
	default:
		return d.undo(ctx, t, r.Rollout.RollingBack)
	}
}
