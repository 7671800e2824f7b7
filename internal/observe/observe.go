// Package observe gathers what the API says of a host: how its services are
// doing, what has crossed the bridge, and the same for Prometheus.
//
// It keeps nothing. Each figure is read, when asked for, from whoever counts
// it: the kernel, the keeper or the monitor. One that cannot be had is null in
// JSON and has no sample in Prometheus; it is never given as 0.
package observe

import (
	"yoq/internal/app"
	"yoq/internal/engine"
)

// Host answers for one state directory. It is safe for concurrent use.
type Host struct {
	Engine *engine.Engine
	Apps   *app.Manager
	// Gather, if set, has the counters of a whole cluster.
	Gather func(service string) (engine.Metrics, error)
}

// each returns no nil slice, which JSON would give as null.
func each[T, U any](items []T, convert func(T) U) []U {
	converted := make([]U, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

func orEmpty[T any](items []T) []T {
	if items == nil {
		return []T{}
	}
	return items
}

// orNull gives the zero value as null.
func orNull[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}
