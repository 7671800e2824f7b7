package app

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"yoq/internal/alert"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/manifest"
)

// alertLock is held by an app's watchers, so that those of a new release start
// from what the last stored.
const alertLock = "alerts"

// alertDuties has one for each app that may have alerts, and for each that has
// gone down with some firing.
func (m *monitor) alertDuties(ctx context.Context, apps []state.App, duties map[string]duty) error {
	releases := map[string]string{}
	ledgers, err := m.db.Ledgers(ctx)
	for _, l := range ledgers {
		releases[l.App] = ""
	}
	for _, app := range apps {
		if !app.Enabled || !app.Monitored {
			continue
		}
		// A first release that fails may well have something to report.
		releases[app.Name] = app.Serving
		if app.Serving == "" {
			r, err := m.Current(ctx, app.Name)
			if state.IgnoreGone(err) != nil {
				return err
			}
			releases[app.Name] = r.ID
		}
	}
	for app, release := range releases {
		duties["watch the alerts of "+app+" "+release] = func(ctx context.Context) error {
			return m.locked(ctx, alertLock, app, func() error { return m.watchAlerts(ctx, app, release) })
		}
	}
	return err
}

// watchAlerts runs until ctx ends. With no release it only resolves what was firing.
func (m *monitor) watchAlerts(ctx context.Context, app, release string) error {
	tables, stored := map[string]*manifest.Alerts{}, map[string]state.Ledger{}
	rows, err := m.db.Ledgers(ctx)
	if err != nil {
		return err
	}
	for _, row := range rows {
		if row.App == app {
			tables[row.Service], stored[row.Service] = nil, row
		}
	}
	if release != "" {
		r, err := m.Release(ctx, app, release)
		if err != nil {
			return state.IgnoreGone(err)
		}
		for _, s := range r.Snapshot.Services {
			if s.Alerts != nil {
				tables[s.Name] = s.Alerts
			}
		}
	}
	err = inParallel(slices.Collect(maps.Keys(tables)), func(service string) error {
		m.watchService(ctx, alert.NewConfig(app, service, tables[service]), stored[service].Record)
		return nil
	})
	m.site.Announce()
	if release != "" {
		<-ctx.Done()
	}
	return err
}

func (m *monitor) watchService(ctx context.Context, config alert.Config, stored []byte) {
	var ledger alert.Ledger
	if stored != nil {
		if err := json.Unmarshal(stored, &ledger); err != nil {
			m.log.Error("read the state of alerts; they begin afresh", "app", config.App, "service", config.Service, "error", err)
			ledger = alert.Ledger{}
		}
	}
	meter := &meter{Config: config, site: m.site, report: m.report}
	store := &ledgerStore{monitor: m, row: state.Ledger{App: config.App, Service: config.Service, Record: stored}}
	save := func(l alert.Ledger) { store.save(context.WithoutCancel(ctx), l) }
	alert.Watcher{Config: config, Measure: meter.read, Save: save, Warn: m.observer.Warn, FirstRetry: time.Second}.Run(ctx, ledger)
	// From an outdated row, the next watcher would repeat what this one has sent.
	for store.unsaved != nil && wait.For(ctx, config.Interval) == nil {
		save(*store.unsaved)
	}
}

// A ledgerStore writes only changes. A full disk must not silence alerts, so its failure stops nothing.
type ledgerStore struct {
	*monitor
	row     state.Ledger // as it is in the database
	unsaved *alert.Ledger
}

func (s *ledgerStore) save(ctx context.Context, l alert.Ledger) {
	row := state.Ledger{App: s.row.App, Service: s.row.Service}
	var err error
	if !l.Empty() {
		row.Record, err = json.Marshal(l)
	}
	if err == nil && !bytes.Equal(row.Record, s.row.Record) {
		err = s.db.SetLedger(ctx, row)
	}
	if err == nil {
		s.row, s.unsaved = row, nil
		return
	}
	if s.unsaved == nil {
		s.log.Error("store the state of alerts", "app", row.App, "service", row.Service, "error", err)
	}
	s.unsaved = &l
}

// addAlerts tells each status of those that are firing.
func (m *Manager) addAlerts(ctx context.Context, statuses []Status) error {
	rows, err := m.db.Ledgers(ctx)
	for _, row := range rows {
		i := slices.IndexFunc(statuses, func(s Status) bool { return s.App == row.App && s.Name == row.Service })
		if i < 0 {
			continue
		}
		var l alert.Ledger
		if err := json.Unmarshal(row.Record, &l); err != nil {
			return fmt.Errorf("read the alerts of %s/%s: %w", row.App, row.Service, err)
		}
		statuses[i].Alerts = l.Firing()
	}
	return err
}

// warnOfDeadAlerts names those that nothing could make fire.
func (m *Manager) warnOfDeadAlerts(s manifest.Snapshot) {
	routed := map[string]bool{}
	for _, service := range s.Services {
		routed[service.Name] = routed[service.Name] || service.TLS != nil && service.TLS.Domain != ""
		for _, route := range service.Routes {
			routed[route.Mirror] = true
			for _, b := range route.Backends {
				routed[b.Service] = true
			}
		}
	}
	for _, service := range s.Services {
		thresholds := alert.NewConfig(s.App, service.Name, service.Alerts).Thresholds
		warn := func(metric alert.Metric, dead bool, why string) {
			if _, set := thresholds[metric]; set && dead {
				m.observer.Warn(fmt.Sprintf("%s: the alert on %s can never fire: %s", service.Name, metric, why))
			}
		}
		const unrouted = "the router measures it, and no route leads to this service; add an http_proxy table"
		warn(alert.Latency, !routed[service.Name], unrouted)
		warn(alert.ErrorRate, !routed[service.Name], unrouted)
		for _, metric := range []alert.Metric{alert.GPUTemperature, alert.GPUUse, alert.GPUErrors} {
			warn(metric, gpusOf(service.GPU, service.GPUMesh) == nil, "the service has no GPU; add a gpu table")
		}

		restarts := service.Restart != manifest.Never || service.HealthCheck != nil && service.HealthCheck.RestartUnhealthy
		warn(alert.Restarts, !restarts && thresholds[alert.Restarts] > 0, "nothing restarts this service; set restart")
		if service.Alerts != nil && len(thresholds) == 0 {
			m.observer.Warn(service.Name + ": alerts has no threshold, so nothing is watched; set one, such as cpu_percent")
		}
	}
}
