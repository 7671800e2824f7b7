package manifest

import "net/netip"

// MaxReplicas is the most that a service can have.
const MaxReplicas = 240

// Service runs until it is stopped.
type Service struct {
	Workload
	Replicas int `json:"replicas"`
	// Ports each balance over the replicas.
	Ports   []Port  `json:"ports"`
	Restart Restart `json:"restart"`
	// MaxRestarts bounds [OnFailure], unless it is 0.
	MaxRestarts int          `json:"max_restarts,omitempty"`
	HealthCheck *HealthCheck `json:"health_check,omitempty"`
	// ReadyTimeout, if set, is how long it may take to say READY=1 as sd_notify(3) does.
	ReadyTimeout Duration `json:"ready_timeout,omitempty"`
	Rollout      Rollout  `json:"rollout"`
	Watch        Watch    `json:"watch,omitzero"`

	// CPULimit, in thousandths of a processor, and MemoryLimitMB are what a cluster sets aside for a replica.
	CPULimit       int64  `json:"cpu_limit"`
	MemoryLimitMB  int64  `json:"memory_limit_mb"`
	RequiredLabels string `json:"required_labels"`

	// Routes are in the order in which they were declared.
	Routes []Route `json:"http_routes"`
	TLS    *TLS    `json:"tls,omitempty"`
	Alerts *Alerts `json:"alerts,omitempty"`

	GPU     *GPU     `json:"gpu,omitempty"`
	GPUMesh *GPUMesh `json:"gpu_mesh,omitempty"`
}

// Port publishes a port of a service on the host.
type Port struct {
	// HostIP is the address to listen on; by default all.
	HostIP netip.Addr `json:"host_ip,omitzero"`
	// Host is any free port if 0, and the first free one up to HostLast if that is set.
	Host      uint16 `json:"host_port"`
	HostLast  uint16 `json:"host_port_last,omitempty"`
	Container uint16 `json:"container_port"`
	// Protocol is "udp", or empty for TCP.
	Protocol string `json:"protocol,omitempty"`
}

// Restart says which exits are followed by a restart.
type Restart string

// The restart policies.
const (
	Never     Restart = "none"
	Always    Restart = "always"
	OnFailure Restart = "on_failure"
)

// HealthCheck decides whether a replica gets traffic.
type HealthCheck struct {
	Kind    ProbeKind `json:"kind"`
	Port    uint16    `json:"port,omitempty"`
	Path    string    `json:"path,omitempty"`
	Service string    `json:"service,omitempty"`
	Command []string  `json:"command,omitempty"`

	Interval Duration `json:"interval"`
	Timeout  Duration `json:"timeout"`
	// Retries is how many failures in a row make it unhealthy. Those in StartPeriod do not count.
	Retries     int      `json:"retries"`
	StartPeriod Duration `json:"start_period"`
	// RestartUnhealthy restarts a replica that has become unhealthy.
	RestartUnhealthy bool `json:"restart_unhealthy,omitempty"`
}

// ProbeKind says how health is checked.
type ProbeKind string

// The kinds of probe. ImageProbe is the image's HEALTHCHECK, which also gives
// the settings that are zero.
const (
	HTTPProbe  ProbeKind = "http"
	TCPProbe   ProbeKind = "tcp"
	GRPCProbe  ProbeKind = "grpc"
	ExecProbe  ProbeKind = "exec"
	ImageProbe ProbeKind = "image"
)

// Rollout says how a new version replaces the old.
type Rollout struct {
	Strategy    Strategy `json:"strategy"`
	Parallelism int      `json:"parallelism"`
	Delay       Duration `json:"delay_between_batches"`
	// HealthTimeout is nil if the health check alone decides, and 0 for no waiting at all.
	HealthTimeout *Duration     `json:"health_check_timeout,omitempty"`
	FailureAction FailureAction `json:"failure_action"`
	// Order is by default [StartFirst], unless two replicas would share a writable volume or a name.
	Order Order `json:"order,omitempty"`
	// DrainTimeout, if set, is how long a replica that is to stop may keep its connections.
	DrainTimeout *Duration `json:"drain_timeout,omitempty"`
}

// Strategy says in what batches replicas are replaced.
type Strategy string

// The strategies.
const (
	Rolling   Strategy = "rolling"
	Canary    Strategy = "canary"
	BlueGreen Strategy = "blue_green"
)

// FailureAction says what follows when a new replica does not become ready.
type FailureAction string

// The failure actions.
const (
	Pause    FailureAction = "pause"
	RollBack FailureAction = "rollback"
)

// Order says whether a replica and its replacement overlap.
type Order string

// The orders.
const (
	StartFirst Order = "start_first"
	StopFirst  Order = "stop_first"
)

// Watch says what a change to a file does to a service under `up --dev`. Unless
// RulesOnly is set, a bind's source restarts it and the build context rebuilds it.
type Watch struct {
	Rules     []WatchRule `json:"rules,omitempty"`
	RulesOnly bool        `json:"rules_only,omitempty"`
	// Ignore has patterns as in .dockerignore, from each watched directory.
	Ignore []string `json:"ignore,omitempty"`
	// Debounce is half a second if nil.
	Debounce *Duration `json:"debounce,omitempty"`
}

// WatchRule is about a file or a tree. Its patterns start from Path.
type WatchRule struct {
	Path    string   `json:"path"`
	Include []string `json:"include,omitempty"`
	Ignore  []string `json:"ignore,omitempty"`

	// What is done, in this order. SyncTo is where Path is in the container.
	Rebuild bool     `json:"rebuild,omitempty"`
	SyncTo  string   `json:"sync_to,omitempty"`
	Exec    []string `json:"exec,omitempty"`
	Restart bool     `json:"restart,omitempty"`
}

// Alerts are thresholds at which a service is reported. Nil sets none.
type Alerts struct {
	CPUPercent       *float64 `json:"cpu_percent,omitempty"`
	MemoryPercent    *float64 `json:"memory_percent,omitempty"`
	ErrorRatePercent *float64 `json:"error_rate_percent,omitempty"`
	LatencyP99MS     *float64 `json:"latency_p99_ms,omitempty"`
	// These are of the worst of its GPUs.
	GPUTemperatureC *float64 `json:"gpu_temperature_c,omitempty"`
	GPUPercent      *float64 `json:"gpu_percent,omitempty"`
	GPUECCErrors    *float64 `json:"gpu_ecc_errors,omitempty"`

	RestartCount *int   `json:"restart_count,omitempty"`
	Webhook      string `json:"webhook,omitempty"`
	// Interval is the time between checks: 10 seconds if 0.
	Interval Duration `json:"interval,omitempty"`
	// Severity is "critical" or, as when it is empty, "warning".
	Severity string `json:"severity,omitempty"`
}
