package app

import (
	"context"
	"errors"
	"fmt"
	"time"

	"yoq/internal/state"
	"yoq/internal/wait"
)

// A duty is work that goes on for as long as what is stored calls for it.
type duty func(context.Context) error

// retryAfter keeps a duty that ends at once from spinning.
const retryAfter = time.Second

type runningDuty struct {
	cancel context.CancelFunc
	ended  chan struct{}
}

// duties lists the work by keys that change when it is to begin afresh.
func (m *monitor) duties(ctx context.Context) (map[string]duty, error) {
	containers, containersErr := m.db.Members(ctx, "", "")
	apps, appsErr := m.db.Apps(ctx)
	duties := map[string]duty{}
	for _, c := range containers {
		if c.Unfinished() && c.Config.Checked() {
			duties[fmt.Sprint("probe ", c.ID, " ", c.Started.UnixNano())] = func(ctx context.Context) error { return m.engine.CheckHealth(ctx, c) }
		}
	}
	if m.routing.wanted(ctx, apps) {
		duties["route"] = m.routing.follow
	}
	for _, app := range apps {
		if app.Enabled && app.Monitored {
			release := m.scheduled(ctx, app)
			duties["back up "+app.Name+" "+release] = func(ctx context.Context) error { return m.backUp(ctx, app.Name, release) }
		}
	}
	m.identityDuties(containers, duties)
	return duties, errors.Join(containersErr, appsErr, m.appDuties(ctx, apps, duties))
}

// appDuties adds those that are the same on a host and on a cluster.
func (m *monitor) appDuties(ctx context.Context, apps []state.App, duties map[string]duty) error {
	working, err := m.db.WorkingApps(ctx)
	for _, app := range working {
		duties["roll out "+app] = func(ctx context.Context) error {
			r, err := m.Current(ctx, app)
			// Its own command has the first right, as it shows the progress.
			if table, n := m.engine.Locks(claimLock, app); err != nil || table.Held(n) {
				return err
			}
			return m.carryOut(ctx, &r, func() bool { return false })
		}
	}
	for _, app := range apps {
		if app.Enabled && app.Monitored {
			release := m.scheduled(ctx, app)
			duties["fire the crons of "+app.Name+" "+release] = func(ctx context.Context) error { return m.fireCrons(ctx, app.Name, release) }
		}
	}
	return errors.Join(err, m.alertDuties(ctx, apps, duties), m.orderDuties(ctx, duties), m.jobDuties(ctx, duties))
}

func (m *monitor) assign(ctx context.Context, duties map[string]duty) {
	for key, d := range m.running {
		if duties[key] == nil {
			d.cancel()
		}
		select {
		case <-d.ended:
			delete(m.running, key)
		default:
		}
	}
	for key, do := range duties {
		if _, running := m.running[key]; running {
			continue
		}
		ctx, cancel := context.WithCancel(ctx)
		d := runningDuty{cancel, make(chan struct{})}
		m.running[key] = d
		go func() {
			defer m.site.Announce()
			defer close(d.ended)
			defer cancel()
			if err := do(ctx); err != nil && ctx.Err() == nil {
				m.log.Error(key, "error", err)
			}
			_ = wait.For(ctx, retryAfter)
		}()
	}
}

func (m *monitor) dismiss() {
	for _, d := range m.running {
		d.cancel()
	}
	for key, d := range m.running {
		<-d.ended
		delete(m.running, key)
	}
}
