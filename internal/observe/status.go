package observe

import (
	"context"
	"errors"

	"yoq/bpf"
	"yoq/internal/alert"
	"yoq/internal/app"
	"yoq/internal/engine"
)

// Status is how an app's service is doing.
type Status struct {
	app.Status
	Alerts []alert.Notice `json:"alerts"`

	// These are percentages of the last ten seconds, of the worst replica.
	CPUSome    *float64 `json:"psi_cpu_some"`
	CPUFull    *float64 `json:"psi_cpu_full"`
	MemorySome *float64 `json:"psi_mem_some"`
	MemoryFull *float64 `json:"psi_mem_full"`
	// These are summed over the replicas that run.
	CPUSeconds float64 `json:"cpu_secs"`
	ReadBytes  *uint64 `json:"io_read_bytes"`
	WriteBytes *uint64 `json:"io_write_bytes"`
}

// Statuses describes the services of the apps that are not down, and with all set their workers and crons.
func (h Host) Statuses(ctx context.Context, all bool) ([]Status, error) {
	statuses, err := h.Apps.Statuses(ctx, nil, all)
	if err != nil {
		return nil, err
	}
	rows, err := h.BlockIO(ctx, "")
	blockIO := map[string]engine.BlockIO{}
	for _, row := range rows {
		blockIO[row.Container] = row
	}
	return each(statuses, func(of app.Status) Status {
		s := Status{Status: of, Alerts: orEmpty(of.Alerts)}
		for _, sample := range of.Samples {
			s.CPUSeconds += sample.CPUTime.Seconds()
			raise(&s.CPUSome, sample.Pressure, "cpu")
			raise(&s.CPUFull, sample.FullPressure, "cpu")
			raise(&s.MemorySome, sample.Pressure, "memory")
			raise(&s.MemoryFull, sample.FullPressure, "memory")
			if counts, counted := blockIO[sample.Name]; counted {
				s.ReadBytes, s.WriteBytes = plus(s.ReadBytes, counts.ReadBytes), plus(s.WriteBytes, counts.WriteBytes)
			}
		}
		return s
	}), err
}

func raise(worst **float64, pressure map[string]float64, resource string) {
	if share, known := pressure[resource]; known && (*worst == nil || share > **worst) {
		*worst = &share
	}
}

func plus(sum *uint64, n uint64) *uint64 {
	if sum != nil {
		n += *sum
	}
	return &n
}

// BlockIO returns the counts of a service or container, or with no name, of
// all. Without BPF there are none.
func (h Host) BlockIO(ctx context.Context, service string) ([]engine.BlockIO, error) {
	rows, err := h.Engine.BlockIO(ctx, title(service))
	if errors.As(err, new(engine.UncountedError)) {
		err = nil
	}
	return orEmpty(rows), err
}

// Map says how full a BPF map is.
type Map struct {
	bpf.Occupancy
	Percent float64 `json:"pct"`
}

// Maps describes those that can fill up. Without BPF there are none.
func (h Host) Maps() ([]Map, error) {
	all, err := h.Engine.Occupancy()
	return each(all, func(o bpf.Occupancy) Map { return Map{o, 100 * float64(o.Used) / float64(o.Max)} }), err
}
