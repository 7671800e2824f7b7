package network

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"

	"yoq/network/internal/uplink"
)

// kernelState tells the next [Host] where to find what outlives this one.
type kernelState struct {
	Version int `json:"version"`
	// Maps hold the flows and the counters.
	Maps []ebpf.MapID `json:"maps,omitempty"`
	// XDPLink is the index of the link that port_map may be on.
	XDPLink int `json:"xdp_link,omitempty"`
	// Driver is the rootless uplink, if it was handed over.
	Driver *uplink.Driver `json:"driver,omitempty"`
}

const kernelStateVersion = 1

func (r *Registry) kernelStatePath() string { return filepath.Join(r.dir, "kernel") }

// kernelState is empty if it cannot be read. The next Host then starts afresh,
// at the cost of the balanced connections.
func (r *Registry) kernelState() kernelState {
	var s kernelState
	if data, err := os.ReadFile(r.kernelStatePath()); err != nil || json.Unmarshal(data, &s) != nil || s.Version != kernelStateVersion {
		return kernelState{}
	}
	return s
}

func (r *Registry) setKernelState(s kernelState) error {
	lock, err := r.lock()
	if err != nil {
		return err
	}
	defer unlock(lock)
	s.Version = kernelStateVersion
	if err := writeJSON(r, r.kernelStatePath(), s); err != nil {
		return fmt.Errorf("record the network's state: %w", err)
	}
	return nil
}
