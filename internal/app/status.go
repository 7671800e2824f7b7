package app

import (
	"cmp"
	"context"
	"slices"
	"time"

	"yoq/internal/alert"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/state"
	"yoq/manifest"
)

// Status is how a workload is doing.
type Status struct {
	App  string         `json:"app"`
	Name string         `json:"name"`
	Kind container.Kind `json:"kind"`
	// Status is running, starting, degraded, restarting, stopped, failed, paused
	// or disabled; for a worker also succeeded, and for a cron scheduled.
	Status string `json:"status"`
	// Health is the worst of the replicas', if they are checked.
	Health  *probe.State `json:"health"`
	Running int          `json:"running"`
	Desired int          `json:"desired"`
	// Cause says why it is not as it should be.
	Cause string `json:"cause,omitempty"`

	// These are summed over the replicas, but for the uptime, which is the youngest's.
	CPUPercent  float64  `json:"cpu_pct"`
	Memory      uint64   `json:"memory_bytes"`
	MemoryLimit *uint64  `json:"memory_limit"`
	CPUQuota    *float64 `json:"cpu_quota_pct"`
	Uptime      int64    `json:"uptime_secs"`
	Restarts    int      `json:"restarts"`
	// NextRun is a cron's, in Unix seconds.
	NextRun int64 `json:"next_run,omitempty"`

	// Alerts are those that are firing.
	Alerts []alert.Notice `json:"alerts,omitempty"`

	// Spec is what the release in force asks of a service.
	Spec       manifest.Service   `json:"-"`
	Containers []engine.Container `json:"-"`
	// Samples are of those that run.
	Samples []engine.Sample `json:"-"`
}

// sampling is how long CPU use is watched for.
const sampling = 100 * time.Millisecond

// Statuses describes the workloads of the named apps, or else of all that are
// not down. Those that are not services are left out unless all is set.
func (m *Manager) Statuses(ctx context.Context, names []string, all bool) ([]Status, error) {
	statuses, err := m.Survey(ctx, names, all)
	if err != nil {
		return nil, err
	}
	return statuses, m.measure(ctx, statuses)
}

// Survey is [Manager.Statuses] without the wait for CPU and memory.
func (m *Manager) Survey(ctx context.Context, names []string, all bool) ([]Status, error) {
	apps, err := m.db.Apps(ctx)
	if err != nil {
		return nil, err
	}
	var statuses []Status
	for _, app := range apps {
		if len(names) > 0 && !slices.Contains(names, app.Name) {
			continue
		}
		some, err := m.statusesOf(ctx, app)
		if err != nil {
			return nil, err
		}
		statuses = append(statuses, slices.DeleteFunc(some, func(s Status) bool { return !all && s.Kind != container.Service })...)
	}
	return statuses, m.addAlerts(ctx, statuses)
}

func (m *Manager) statusesOf(ctx context.Context, app state.App) ([]Status, error) {
	members, err := m.site.Members(ctx, app.Name, "")
	if err != nil || len(members) == 0 && !app.Enabled {
		return nil, err
	}
	current, err := m.Current(ctx, app.Name)
	if err != nil {
		return nil, err
	}
	serving, err := m.effective(ctx, app)
	if err != nil {
		return nil, err
	}
	all := workloadsOf(serving.Snapshot)
	for name, w := range workloadsOf(current.Snapshot) {
		if _, known := all[name]; !known && (current.Status.Unfinished() || current.Rollout.Controllable()) {
			all[name] = w
		}
	}
	slices.SortStableFunc(members, func(a, b engine.Container) int { return cmp.Compare(a.Config.Role.Replica, b.Config.Role.Replica) })
	var statuses []Status
	for _, name := range all.names() {
		w := all[name]
		if w.kind == container.Training { // It has a state of its own.
			continue
		}
		s := Status{App: app.Name, Name: name, Kind: w.kind, Desired: w.replicas(app.Overrides[name]), Spec: w.service}
		s.Containers = slices.DeleteFunc(slices.Clone(members), func(c engine.Container) bool { return c.Config.Role.Name != name })
		if w.kind == container.Cron && m.scheduled(ctx, app) != "" {
			if next, _, err := m.cronTimetable(ctx, serving, w.cron); err != nil {
				s.Cause = "it cannot be scheduled: " + err.Error()
			} else {
				s.NextRun = next(time.Now()).Unix()
			}
		}
		s.judge(app.Overrides[name], app.Enabled, current.Status.Unfinished())
		for _, t := range current.Rollout.Targets {
			// A replica that was left running may have recovered.
			if t.Name == name && t.Failure.Reason != "" && (t.Batched || t.Replica == 0 || s.Status != "running") {
				s.Cause = "release " + current.ID + ": " + t.Failure.Detail
			}
		}
		if s.Cause == "" && app.Enabled {
			if s.Cause, err = m.tlsTrouble(ctx, s); err != nil {
				return nil, err
			}
		}
		statuses = append(statuses, s)
	}
	if app.Enabled {
		m.blameListeners(ctx, serving.Snapshot, statuses)
	}
	return statuses, nil
}

func (s *Status) judge(o state.Override, enabled, rolling bool) {
	var starting, restarting, failed, ended bool
	worst := []probe.State{probe.Healthy, probe.Starting, probe.Unhealthy}
	for _, c := range s.Containers {
		if c.Config.Role.Stage != container.Current {
			continue
		}
		s.Restarts += c.Restarts
		if h := c.Health; h.State != "" && (s.Health == nil || slices.Index(worst, h.State) > slices.Index(worst, *s.Health)) {
			s.Health, s.Cause = &h.State, h.Cause
		}
		switch {
		case isUp(c) && c.Config.ReadyTimeout > 0 && !c.Health.Announced, c.Status == engine.Created && s.Kind != container.Cron:
			starting = true
		case isUp(c):
			if up := int64(time.Since(c.Started).Seconds()); s.Running == 0 || up < s.Uptime {
				s.Uptime = up
			}
			s.Running++
		case c.Status != engine.Created:
			restarting, ended = restarting || c.Status == engine.Restarting, true
			if c.ExitCode != 0 && enabled && !o.Disabled {
				failed, s.Cause = true, exited(c).Error()
			}
		}
	}
	for _, c := range s.Containers {
		s.Cause = cmp.Or(c.Trouble, s.Cause)
	}
	if o.Disabled {
		s.Desired = 0
	}
	switch {
	case o.Disabled:
		s.Status = "disabled"
	case o.Paused && s.Running > 0:
		s.Status = "paused"
	case s.Running > 0 && s.Running >= s.Desired:
		s.Status = "running"
	case starting, rolling && !ended && s.Kind == container.Service:
		s.Status = "starting"
	case s.Running > 0:
		s.Status = "degraded"
	case restarting:
		s.Status = "restarting"
	case failed:
		s.Status = "failed"
	case s.NextRun != 0:
		s.Status = "scheduled"
	case s.Kind == container.Worker && ended:
		s.Status = "succeeded"
	default:
		s.Status = "stopped"
	}
}

func (m *Manager) measure(ctx context.Context, statuses []Status) error {
	var up []engine.Container
	var owners []*Status
	for i, s := range statuses {
		for _, c := range s.Containers {
			if isUp(c) {
				up, owners = append(up, c), append(owners, &statuses[i])
			}
		}
	}
	if len(up) == 0 {
		return nil
	}
	samples, err := m.site.Measure(ctx, up, sampling)
	for i, sample := range samples {
		s := owners[i]
		s.Samples = append(s.Samples, sample)
		s.CPUPercent += sample.CPUPercent
		s.Memory += sample.Memory
		s.MemoryLimit, s.CPUQuota = addLimit(s.MemoryLimit, sample.MemoryLimit), addLimit(s.CPUQuota, 100*up[i].Config.Limits.CPUs)
	}
	return err
}

func addLimit[T uint64 | float64](sum *T, limit T) *T {
	switch {
	case limit == 0:
		return sum
	case sum == nil:
		return &limit
	}
	return new(*sum + limit)
}
