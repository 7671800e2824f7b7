// Package observe gathers what the API says of a host: how its services are
// doing, what has crossed the bridge, and the same for Prometheus.
//
// It keeps nothing. Each figure is read, when asked for, from whoever counts
// it: the kernel, the keeper or the monitor. One that cannot be had is null in
// JSON and has no sample in Prometheus; it is never given as 0.
package observe

import (
	"context"

	"yoq/internal/app"
	"yoq/internal/engine"
)

// Host answers for one state directory. It is safe for concurrent use.
type Host struct {
	Engine *engine.Engine
	Apps   *app.Manager
	// Cluster is set if those are a leader's.
	Cluster *Cluster
}

// Cluster has what a leader's engine and apps cannot tell.
type Cluster struct {
	// Metrics gathers the counters of every node.
	Metrics func(service string) (engine.Metrics, error)
	// Numbers returns the nodes', by their ids.
	Numbers func() (map[string]int, error)
	// Report asks the monitor of the leader's own host, which has its router.
	Report func(context.Context) (app.Report, error)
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
