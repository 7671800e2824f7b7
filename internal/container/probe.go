package container

import "time"

// Probe checks a container's health.
type Probe struct {
	Kind    ProbeKind `json:"kind"`
	Port    uint16    `json:"port,omitempty"`
	Path    string    `json:"path,omitempty"`
	Service string    `json:"service,omitempty"`
	Command []string  `json:"command,omitempty"`

	Interval    time.Duration `json:"interval_ns"`
	Timeout     time.Duration `json:"timeout_ns"`
	StartPeriod time.Duration `json:"start_period_ns"`
	Retries     int           `json:"retries"`
	// Restart restarts the container when it becomes unhealthy.
	Restart bool `json:"restart,omitempty"`
}

// ProbeKind says how a [Probe] asks.
type ProbeKind string

// The kinds of probe.
const (
	HTTPProbe ProbeKind = "http"
	TCPProbe  ProbeKind = "tcp"
	GRPCProbe ProbeKind = "grpc"
	ExecProbe ProbeKind = "exec"
	// PeerProbe asks only what [PeerRequire] adds to any probe.
	PeerProbe ProbeKind = "peer"
)

// Checked reports whether the container must prove itself to get traffic.
func (c Config) Checked() bool { return c.Probe != nil || c.ReadyTimeout > 0 }
