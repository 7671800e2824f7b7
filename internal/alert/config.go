package alert

import (
	"cmp"
	"time"

	"yoq/manifest"
)

// Metric is what an alert watches. It is the manifest's key.
type Metric string

// The metrics.
const (
	CPU       Metric = "cpu_percent"
	Memory    Metric = "memory_percent"
	Restarts  Metric = "restart_count"
	Latency   Metric = "latency_p99_ms"
	ErrorRate Metric = "error_rate_percent"

	GPUTemperature Metric = "gpu_temperature_c"
	GPUUse         Metric = "gpu_percent"
	GPUErrors      Metric = "gpu_ecc_errors"
)

// Readings are what one check has measured. A metric with nothing to measure is absent.
type Readings map[Metric]float64

// Config is what a service asks for.
type Config struct {
	App, Service string
	Thresholds   map[Metric]float64
	Interval     time.Duration
	Severity     string
	Webhook      string
}

// NewConfig fills in the defaults. A nil table sets no threshold.
func NewConfig(app, service string, table *manifest.Alerts) Config {
	table = cmp.Or(table, new(manifest.Alerts))
	c := Config{
		App: app, Service: service, Thresholds: map[Metric]float64{}, Webhook: table.Webhook,
		Interval: cmp.Or(time.Duration(table.Interval), 10*time.Second), Severity: cmp.Or(table.Severity, "warning"),
	}
	for metric, threshold := range map[Metric]*float64{
		CPU: table.CPUPercent, Memory: table.MemoryPercent, Latency: table.LatencyP99MS, ErrorRate: table.ErrorRatePercent,
		GPUTemperature: table.GPUTemperatureC, GPUUse: table.GPUPercent, GPUErrors: table.GPUECCErrors,
	} {
		if threshold != nil {
			c.Thresholds[metric] = *threshold
		}
	}
	if table.RestartCount != nil {
		c.Thresholds[Restarts] = float64(*table.RestartCount)
	}
	return c
}
