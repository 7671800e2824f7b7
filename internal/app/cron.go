package app

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"yoq/internal/container"
	"yoq/internal/schedule"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/manifest"
)

// timetable returns when a cron is next due after a time. An interval counts from anchor.
func timetable(c manifest.Cron, anchor time.Time) (func(after time.Time) time.Time, error) {
	if c.Schedule != "" {
		s, err := schedule.Parse(c.Schedule, c.Timezone)
		if err != nil {
			return nil, err
		}
		return s.Next, nil
	}
	every := time.Duration(c.Every)
	return func(after time.Time) time.Time {
		return anchor.Add(max(after.Sub(anchor), 0).Truncate(every) + every)
	}, nil
}

// cronTimetable counts from the last run or else from the container's making,
// so neither another release nor another monitor puts a cron off.
func (m *Manager) cronTimetable(ctx context.Context, r Release, c manifest.Cron) (next func(time.Time) time.Time, anchor time.Time, _ error) {
	anchor = r.Created
	members, err := m.site.Members(ctx, r.Snapshot.App, c.Name)
	if err != nil {
		return nil, anchor, err
	}
	if last, present := incumbents(members)[slot{c.Name, 1}]; present {
		anchor = last.Started
		if anchor.IsZero() {
			anchor = last.Created
		}
	}
	next, err = timetable(c, anchor)
	return next, anchor, err
}

// overdue is how late a cluster fires a cron whose time came while it had no leader.
const overdue = 5 * time.Minute

// scheduled returns the id of the release whose crons are to fire, if any. Until
// one has been completed, one will do that only a slow replica has failed.
func (m *Manager) scheduled(ctx context.Context, app state.App) string {
	if !app.Enabled || !app.Monitored {
		return ""
	} else if app.Serving != "" {
		return app.Serving
	}
	if r, err := m.Current(ctx, app.Name); err == nil && !r.Status.Unfinished() && r.OnlyUnhealthy() {
		return r.ID
	}
	return ""
}

// fireCrons runs until ctx ends. A time that passes while the machine is off is not made up for.
func (m *Manager) fireCrons(ctx context.Context, app, release string) error {
	var crons sync.WaitGroup
	defer crons.Wait()
	if release != "" {
		r, err := m.Release(ctx, app, release)
		if err != nil {
			return err
		}
		for _, c := range r.Snapshot.Crons {
			crons.Go(func() { m.keepFiring(ctx, r, c) })
		}
	}
	<-ctx.Done()
	return nil
}

func (m *Manager) keepFiring(ctx context.Context, r Release, c manifest.Cron) {
	warn := func(err error) {
		if err != nil && ctx.Err() == nil {
			m.observer.Warn(fmt.Sprintf("cron %s of app %s: %v", c.Name, r.Snapshot.App, err))
		}
	}
	warn(m.fire(ctx, r, c.Name, false))
	next, last, err := m.cronTimetable(ctx, r, c)
	for pause := retryAfter; err != nil; pause = min(2*pause, time.Minute) {
		warn(err)
		if wait.For(ctx, pause) != nil {
			return
		}
		next, last, err = m.cronTimetable(ctx, r, c)
	}
	after := time.Now()
	if m.clustered { // From the last run, so that a leader whose clock is behind does not repeat it.
		after = slices.MaxFunc([]time.Time{last, r.Created, after.Add(-overdue)}, time.Time.Compare)
	}
	for sleepUntil(ctx, next(after)) == nil && ctx.Err() == nil {
		warn(m.fire(context.WithoutCancel(ctx), r, c.Name, true))
		after = time.Now()
	}
}

// sleepUntil goes by the wall clock, which timers do not: they stand still in a suspend.
func sleepUntil(ctx context.Context, due time.Time) error {
	for due = due.Round(0); time.Now().Before(due); {
		if err := wait.For(ctx, min(time.Until(due), 30*time.Second)); err != nil {
			return err
		}
	}
	return nil
}

// fire sees that a cron has a container, and if it is due starts that, unless
// the last run is still going. One container serves all runs, so that they
// share a log and cannot overlap.
func (m *Manager) fire(ctx context.Context, r Release, name string, due bool) error {
	return m.locked(ctx, cronLock, r.Snapshot.App, func() error {
		if app, err := m.db.App(ctx, r.Snapshot.App); err != nil || m.scheduled(ctx, app) != r.ID {
			return state.IgnoreGone(err)
		}
		tmpl, err := m.template(ctx, r, newTranslator(r.Snapshot, r.Sensitive), workloadsOf(r.Snapshot)[name])
		members, membersErr := m.site.Members(ctx, r.Snapshot.App, name)
		if err := errors.Join(err, membersErr); err != nil {
			return err
		}
		last, present := incumbents(members)[slot{name, 1}]
		if present && (!due || last.Active()) {
			return nil
		}
		id := last.ID
		if present && last.Config.Role.Hash != tmpl.role.Hash {
			if err := m.site.Discard(ctx, last); err != nil {
				return err
			}
			present = false
		}
		if !present {
			if id, err = m.site.Launch(ctx, tmpl.replica(1, container.Current, false, container.Config{}), false); err != nil || !due {
				return err
			}
		}
		return m.site.StartAfter(ctx, id, nil)
	})
}
