package engine

import (
	"context"
	"slices"
	"time"

	"yoq/internal/gpu"
	"yoq/internal/wait"
	"yoq/runtime"
)

// Sample is what a container consumed over an interval.
type Sample struct {
	ID, Name string
	runtime.Usage
	// CPUPercent is 100 for each processor kept busy.
	CPUPercent float64
	// GPUs are there after [Engine.ReadGPUs].
	GPUs []gpu.Reading `json:",omitempty"`
}

// Usage reads what a running container has consumed so far.
func (c Container) Usage() (runtime.Usage, error) {
	if c.run == nil {
		return runtime.Usage{}, notRunning(c.Container)
	}
	return c.run.Usage()
}

// Sample watches the containers named, or else all that run, for an interval.
// One that is not running has consumed nothing.
func (e *Engine) Sample(ctx context.Context, refs []string, interval time.Duration) ([]Sample, error) {
	containers, err := e.namedOrRunning(ctx, refs)
	if err != nil {
		return nil, err
	}
	return Measure(ctx, containers, interval)
}

// Measure is [Engine.Sample] for containers that have been looked up.
func Measure(ctx context.Context, containers []Container, interval time.Duration) ([]Sample, error) {
	measure := func(c Container) (usage runtime.Usage, at time.Time) {
		usage, _ = c.Usage() // It fails if the container has just ended.
		return usage, time.Now()
	}
	before, since := make([]runtime.Usage, len(containers)), make([]time.Time, len(containers))
	for i, c := range containers {
		before[i], since[i] = measure(c)
	}
	if err := wait.For(ctx, interval); err != nil {
		return nil, err
	}
	samples := make([]Sample, len(containers))
	for i, c := range containers {
		usage, at := measure(c)
		busy := max(usage.CPUTime-before[i].CPUTime, 0)
		samples[i] = Sample{ID: c.ID, Name: c.Name, Usage: usage, CPUPercent: 100 * busy.Seconds() / at.Sub(since[i]).Seconds()}
	}
	return samples, nil
}

func (e *Engine) namedOrRunning(ctx context.Context, refs []string) ([]Container, error) {
	if len(refs) == 0 {
		all, err := e.Containers(ctx)
		return slices.DeleteFunc(all, func(c Container) bool { return c.run == nil }), err
	}
	var named []Container
	for _, ref := range refs {
		c, err := e.Container(ctx, ref)
		if err != nil {
			return nil, err
		}
		named = append(named, c)
	}
	return named, nil
}
