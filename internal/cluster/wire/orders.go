package wire

import (
	"net/netip"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/app"
	"yoq/internal/certs"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/probe"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/manifest"
	"yoq/network"
)

// A Cursor counts one leader's changes. That of another leader stands for none.
type Cursor struct {
	Epoch string `json:"epoch"`
	Seq   uint64 `json:"seq"`
}

// Orders are what has changed for a node since a cursor.
type Orders struct {
	Cursor Cursor `json:"cursor"`
	// Servers are the APIs' addresses.
	Servers []string      `json:"servers"`
	Beat    time.Duration `json:"beat_ns"`

	Peers []Peer `json:"peers,omitempty"`
	// Endpoints are by node. A new leader leaves out those that it has yet to hear from.
	Endpoints map[string][]Endpoint `json:"endpoints,omitempty"`
	Work      *Work                 `json:"work,omitempty"`
}

// Work is all that a node is to run, and no secret beyond what that needs.
type Work struct {
	Assignments []Assignment `json:"assignments"`
	// Secrets are by name, Configs by reference and Loans by APP/SERVICE.
	Secrets  map[string][]byte     `json:"secrets,omitempty"`
	Configs  map[string][]byte     `json:"configs,omitempty"`
	Loans    map[string]certs.Loan `json:"loans,omitempty"`
	Policies []Policy              `json:"policies,omitempty"`
	// Purge names the apps whose volumes are to be removed.
	Purge []string `json:"purge,omitempty"`

	// These are only for a server's router. The maps are by domain.
	Routed       []manifest.Snapshot  `json:"routed,omitempty"`
	Certificates map[string][]byte    `json:"certificates,omitempty"`
	Challenges   map[string][2]string `json:"challenges,omitempty"`
}

// Policy is a rule and its source.
type Policy struct {
	Source string `json:"source"`
	network.Rule
}

// Assignment is a container that a node is to have. It keeps its id on any node.
type Assignment struct {
	ID   string `json:"id"`
	Name string `json:"name"`
	// Revision counts its changes.
	Revision int `json:"revision"`

	Config   container.Config `json:"config"`
	Image    v1.Hash          `json:"image,omitzero"`
	Platform string           `json:"platform,omitempty"`
	// Shipped says that the servers have the image, and no registry need.
	Shipped bool         `json:"shipped,omitempty"`
	Volumes []app.Volume `json:"volumes,omitempty"`

	Desired state.Desired `json:"desired"`
	// Run counts the times that it was to be started.
	Run int `json:"run,omitempty"`
	// Draining keeps it out of traffic. To stop it, its clients get DrainLimit and then it gets Timeout.
	Draining   bool           `json:"draining,omitempty"`
	DrainLimit time.Duration  `json:"drain_limit_ns,omitempty"`
	Timeout    *time.Duration `json:"timeout_ns,omitempty"`
}

// Heartbeat is a node's whole state. It is sent at each change too.
type Heartbeat struct {
	// These replace what was registered, if they are set.
	CPUCores float64 `json:"cpu_cores,omitempty"`
	MemoryMB int64   `json:"memory_mb,omitempty"`
	GPUCount *int    `json:"gpu_count,omitempty"`
	Usage

	// Address is the one that was registered, unless a copy of the machine has since taken the node's place.
	Address string `json:"address,omitempty"`
	// Sent tells the node's clock. Serial orders the heartbeats of one Process.
	Sent    time.Time `json:"sent,omitzero"`
	Process string    `json:"process,omitempty"`
	Serial  uint64    `json:"serial,omitempty"`
	// Cursor is that of the last orders whose names, rules and files are in force.
	Cursor   Cursor    `json:"cursor,omitzero"`
	Replicas []Replica `json:"replicas,omitzero"`
	// GPUs are absent on a node that has neither those nor InfiniBand.
	GPUs   *gpu.Machine `json:"gpus,omitempty"`
	Purged []string     `json:"purged,omitempty"`
}

// Usage is a node's own account of what is taken. yoq's agent gives none, since the leader knows what it has placed.
type Usage struct {
	CPUUsed      float64 `json:"cpu_used,omitempty"`
	MemoryUsedMB int64   `json:"memory_used_mb,omitempty"`
	Containers   int64   `json:"containers,omitempty"`
	GPUUsed      int     `json:"gpu_used,omitempty"`
	// GPUHealth is a verdict on all of its GPUs.
	GPUHealth gpu.Health `json:"gpu_health,omitempty"`
}

// Pulse answers a [Heartbeat].
type Pulse struct {
	Status string `json:"status"`
	Peers  int    `json:"peers_count"`
	Leader string `json:"leader"`
}

// Replica is what has become of an [Assignment] on a node.
type Replica struct {
	ID string `json:"id"`
	// Revision is the last that has been carried out or, with Failure, tried.
	Revision int             `json:"revision"`
	Failure  rollout.Failure `json:"failure,omitzero"`

	// Status is empty while there is no container. Run is the last that has begun.
	Status    engine.Status  `json:"status,omitempty"`
	Run       int            `json:"run,omitempty"`
	Started   time.Time      `json:"started,omitzero"`
	Finished  time.Time      `json:"finished,omitzero"`
	ExitCode  int            `json:"exit_code,omitempty"`
	OOMKilled bool           `json:"oom_killed,omitempty"`
	Restarts  int            `json:"restarts,omitempty"`
	Health    probe.Health   `json:"health,omitzero"`
	Warning   string         `json:"warning,omitempty"`
	Addr      netip.Addr     `json:"address,omitzero"`
	Ports     []network.Port `json:"ports,omitempty"`
	Endpoint  *Endpoint      `json:"endpoint,omitempty"`
}

// Endpoint is a container as other nodes need to know it.
type Endpoint struct {
	network.Endpoint
	// Routed is set for a service's.
	Routed *app.RoutedReplica `json:"routed,omitempty"`
}

// AssignmentSummary is an [Assignment] for those who do not carry it out.
type AssignmentSummary struct {
	ID            string           `json:"id"`
	Agent         string           `json:"agent_id"`
	Image         string           `json:"image"`
	Command       string           `json:"command"`
	Status        string           `json:"status"`
	Reason        *string          `json:"status_reason"`
	CPU           int64            `json:"cpu_limit"`
	MemoryMB      int64            `json:"memory_limit_mb"`
	App           string           `json:"app_name"`
	Kind          container.Kind   `json:"workload_kind"`
	Name          string           `json:"workload_name"`
	HealthCheck   *container.Probe `json:"health_check"`
	GangRank      *int             `json:"gang_rank"`
	GangWorldSize *int             `json:"gang_world_size"`
	GangAddr      *string          `json:"gang_master_addr"`
	GangPort      *uint16          `json:"gang_master_port"`
	// GPUs are the UUIDs of those that it has, or their indexes if the node has given only a count.
	GPUs []string `json:"gpus,omitempty"`
}
