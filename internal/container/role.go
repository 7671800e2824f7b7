package container

// Role is a container's place in an app.
type Role struct {
	App  string `json:"app"`
	Kind Kind   `json:"kind"`
	Name string `json:"name"`
	// Replica counts from 1. It is 0 for a worker that was run by hand.
	Replica int `json:"replica"`
	// Release made it, from settings with this Hash.
	Release string `json:"release"`
	Hash    string `json:"hash"`

	// Either of these keeps it out of traffic.
	Stage  Stage `json:"stage,omitempty"`
	Paused bool  `json:"paused,omitempty"`

	// Order is set if a cluster has placed it on this host.
	Order Order `json:"order,omitzero"`
}

// Order lets a cluster's agent start a container once for each time that it is told to.
type Order struct {
	// Run is the latest that it was told of, or -1. That has begun once the container's
	// start, in Unix nanoseconds, is other than Before.
	Run    int   `json:"run"`
	Before int64 `json:"before"`
}

// The labels of an app's containers. Its volumes have the first.
const (
	AppLabel     = "yoq.app"
	ServiceLabel = "yoq.service"
)

// Kind says how an app runs a container.
type Kind string

// The kinds.
const (
	Service Kind = "service"
	Worker  Kind = "worker"
	Cron    Kind = "cron"
	// Training is for a job's ranks and spares, and as replica 0 for its setup.
	Training Kind = "training_job"
)

// Stage tells a replica from its successor and its predecessor.
type Stage string

// The stages.
const (
	Current  Stage = ""
	Next     Stage = "next"
	Previous Stage = "prev"
)

// Withheld reports whether the container is to get no new connections.
func (r *Role) Withheld() bool { return r != nil && (r.Stage != Current || r.Paused) }
