package app

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"yoq/internal/container"
	"yoq/internal/state"
	"yoq/manifest"
)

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
			record.Images[name], record.Configs[name], record.Origins[name] = pin, before.Configs[name], before.Origins[name]
			carries = true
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
