package app

import (
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/alert"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/router"
)

// calmChecks is how long a replica must stay up for its restarts to stop counting.
const calmChecks = 30

// A meter takes the readings for one service's alerts. Each is of the time
// since the last.
type meter struct {
	alert.Config
	site   Site
	report func() Report

	cpu      map[string]cpuReading // by container
	requests router.ServiceReport
}

type cpuReading struct {
	started, at time.Time
	used        time.Duration
}

func (m *meter) watches(metrics ...alert.Metric) bool {
	return slices.ContainsFunc(metrics, func(metric alert.Metric) bool {
		_, set := m.Thresholds[metric]
		return set
	})
}

func (m *meter) read(ctx context.Context) alert.Readings {
	readings := alert.Readings{}
	if replicas, err := m.site.Members(ctx, m.App, m.Service); err == nil && len(replicas) > 0 {
		readings[alert.Restarts] = float64(recentRestarts(replicas, calmChecks*m.Interval))
		if m.watches(alert.CPU, alert.Memory, alert.GPUTemperature, alert.GPUUse, alert.GPUErrors) {
			m.readUsage(ctx, replicas, readings)
		}
	}
	if m.watches(alert.Latency, alert.ErrorRate) {
		m.readRequests(readings)
	}
	for metric, value := range readings {
		readings[metric] = math.Round(value*100) / 100
	}
	return readings
}

func recentRestarts(replicas []engine.Container, calm time.Duration) (n int) {
	for _, c := range replicas {
		if !isUp(c) || time.Since(c.Started) < calm {
			n += c.Restarts
		}
	}
	return n
}

// readUsage gives the worst replica's, as it is one replica that is throttled or killed.
func (m *meter) readUsage(ctx context.Context, replicas []engine.Container, readings alert.Readings) {
	before := m.cpu
	m.cpu = map[string]cpuReading{}
	samples, _ := m.site.Measure(ctx, replicas, 0) // With none, nothing is read.
	for i, usage := range samples {
		c := replicas[i]
		for _, r := range usage.GPUs {
			readGPU(r, readings)
		}
		if usage.Memory == 0 && usage.CPUTime == 0 { // It is not running.
			continue
		}
		limit := cmp.Or(usage.MemoryLimit, nominalMemory(c.Config.Limits))
		readings[alert.Memory] = max(readings[alert.Memory], 100*float64(usage.Memory)/float64(limit))

		now, last := cpuReading{c.Started, time.Now(), usage.CPUTime}, before[c.ID]
		m.cpu[c.ID] = now
		if last.started.Equal(c.Started) {
			processors := (now.used - last.used).Seconds() / now.at.Sub(last.at).Seconds()
			readings[alert.CPU] = max(readings[alert.CPU], 100*processors/cmp.Or(c.Config.Limits.CPUs, 1))
		}
	}
}

func readGPU(r gpu.Reading, readings alert.Readings) {
	faults := r.SingleBitErrors
	if faults != nil && r.DoubleBitErrors != nil {
		faults = new(*faults + *r.DoubleBitErrors)
	}
	for metric, value := range map[alert.Metric]*float64{alert.GPUTemperature: r.Temperature, alert.GPUUse: r.Utilization, alert.GPUErrors: faults} {
		if value != nil {
			readings[metric] = max(readings[metric], *value)
		}
	}
}

// nominalMemory stands in for a limit that no cgroup has: the one that would
// bind if there were a cgroup, or else all that the machine has.
func nominalMemory(l container.Limits) uint64 {
	if l.Memory != container.Unlimited {
		return uint64(cmp.Or(l.Memory, container.DefaultMemory))
	}
	var machine unix.Sysinfo_t
	_ = unix.Sysinfo(&machine) // It fails only on a bad pointer.
	return machine.Totalram * uint64(machine.Unit)
}

func (m *meter) readRequests(readings alert.Readings) {
	var now router.ServiceReport
	for _, s := range m.report().Router.Services {
		if s.App == m.App && s.Service == m.Service {
			now = s
		}
	}
	last := m.requests
	m.requests = now
	if now.Requests < last.Requests || now.Errors < last.Errors { // The counts have begun afresh.
		last = router.ServiceReport{}
	}
	if requests := now.Requests - last.Requests; requests > 0 {
		readings[alert.ErrorRate] = min(100, 100*float64(now.Errors-last.Errors)/float64(requests))
	}
	if window := now.Latency.Since(last.Latency); window.Count() > 0 {
		readings[alert.Latency] = float64(window.Quantile(0.99)) / float64(time.Millisecond)
	}
}
