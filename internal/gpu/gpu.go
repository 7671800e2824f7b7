// Package gpu describes a machine's GPUs and chooses among them. It does no I/O:
// package nvidia asks the driver.
package gpu

import (
	"fmt"
	"slices"
)

// Machine is what a host has.
type Machine struct {
	// Source is nvml, procfs or none.
	Source   string    `json:"source"`
	Driver   string    `json:"driver_version,omitempty"`
	GPUs     []Device  `json:"gpus"`
	Adapters []Adapter `json:"infiniband"`
}

// Slot is a place on the PCI bus.
type Slot struct {
	BusID string `json:"pci_bus_id"`
	// NUMA is -1 if it is not known.
	NUMA int `json:"numa_node"`
	// Bridges lead to it from its root complex, which is the first.
	Bridges []string `json:"pci_bridges,omitempty"`
	Link    string   `json:"pcie_link,omitempty"`
}

// Device is a GPU, or a MIG instance of one.
type Device struct {
	// Index is that of the whole GPU.
	Index  int    `json:"index"`
	UUID   string `json:"uuid"`
	Name   string `json:"name"`
	VRAMMB int64  `json:"vram_mb"`
	Slot
	Minor   int    `json:"minor"`
	Compute string `json:"compute_capability"`
	// Peers are the indexes of those that it reaches by NVLink, directly or through a switch.
	Peers []int `json:"nvlink_peers"`

	Health Health `json:"health"`
	Cause  string `json:"health_cause,omitempty"`

	// MPS is set while that daemon has it.
	MPS bool `json:"mps,omitempty"`
	// Partitioned is set in MIG mode, where only its Instances can be used.
	Partitioned bool      `json:"mig_enabled,omitempty"`
	Instances   []Device  `json:"mig_instances,omitempty"`
	Instance    *Instance `json:"mig,omitempty"`
}

// Instance tells a MIG instance from the others on its GPU.
type Instance struct {
	Index   int    `json:"index"`
	Profile string `json:"profile"`
	// GPUInstance and ComputeInstance are the driver's ids.
	GPUInstance     int `json:"gpu_instance_id"`
	ComputeInstance int `json:"compute_instance_id"`
}

// ID is "1" for a GPU, and "1:0" for an instance.
func (d Device) ID() string {
	if d.Instance != nil {
		return fmt.Sprint(d.Index, ":", d.Instance.Index)
	}
	return fmt.Sprint(d.Index)
}

// Adapter is an InfiniBand adapter with an active port.
type Adapter struct {
	Name     string  `json:"name"`
	RateGbps float64 `json:"rate_gbps"`
	// GDR says that it can reach a GPU's memory directly.
	GDR bool `json:"gdr_supported"`
	Slot
	// Nodes are its device nodes' names.
	Nodes []string `json:"-"`
}

// Health is a verdict on a GPU.
type Health string

// The verdicts. Only one that is Unhealthy gets no new work.
const (
	Healthy   Health = "healthy"
	Warning   Health = "warning"
	Unhealthy Health = "unhealthy"
	Unknown   Health = "unknown"
)

// Reading is a GPU's state. What it cannot measure is nil.
type Reading struct {
	Index             int      `json:"index"`
	Temperature       *float64 `json:"temperature_c"`
	Utilization       *float64 `json:"utilization_gpu"`
	MemoryUtilization *float64 `json:"utilization_mem"`
	MemoryUsedMB      *float64 `json:"memory_used_mb"`
	MemoryTotalMB     *float64 `json:"memory_total_mb"`
	PowerWatts        *float64 `json:"power_watts"`
	// These count since the driver was loaded.
	SingleBitErrors *float64 `json:"ecc_single"`
	DoubleBitErrors *float64 `json:"ecc_double"`
	Health          Health   `json:"health"`
	Cause           string   `json:"cause,omitempty"`
}

// Devices lists the GPUs, each followed by its instances.
func (m Machine) Devices() (all []Device) {
	for _, d := range m.GPUs {
		all = append(append(all, d), d.Instances...)
	}
	return all
}

// Each lets change edit the GPUs and their instances.
func (m Machine) Each(change func(*Device)) {
	for i := range m.GPUs {
		change(&m.GPUs[i])
		for j := range m.GPUs[i].Instances {
			change(&m.GPUs[i].Instances[j])
		}
	}
}

// Find takes an id or a UUID.
func (m Machine) Find(name string) (Device, error) {
	for _, d := range m.Devices() {
		if name == d.ID() || name == d.UUID {
			return d, nil
		}
	}
	return Device{}, fmt.Errorf("there is no GPU %.80q; `yoq gpu topo` lists them", name)
}

// Distance is what lies between two devices, from least to most. Its names are nvidia-smi's.
type Distance int

// The distances.
const (
	NVLink Distance = iota
	OneSwitch
	Switches
	HostBridge
	OneNode
	AcrossNodes
)

func (d Distance) String() string { return [...]string{"NV", "PIX", "PXB", "PHB", "NODE", "SYS"}[d] }

// To measures the way over PCI.
func (s Slot) To(other Slot) Distance {
	shared := 0
	for shared < min(len(s.Bridges), len(other.Bridges)) && s.Bridges[shared] == other.Bridges[shared] {
		shared++
	}
	switch {
	case shared > 2 && max(len(s.Bridges), len(other.Bridges)) <= shared+1: // They differ only in the switch's port.
		return OneSwitch
	case shared > 2:
		return Switches
	case shared > 0:
		return HostBridge
	case s.NUMA == other.NUMA:
		return OneNode
	}
	return AcrossNodes
}

// Between is [Slot.To], unless NVLink is nearer.
func Between(a, b Device) Distance {
	if slices.Contains(a.Peers, b.Index) {
		return NVLink
	}
	return a.To(b.Slot)
}

// Nearest returns the adapter that is nearest to a slot and, of those, the fastest.
func (m Machine) Nearest(s Slot) (best Adapter, found bool) {
	for _, a := range m.Adapters {
		if !found || s.To(a.Slot) < s.To(best.Slot) || s.To(a.Slot) == s.To(best.Slot) && a.RateGbps > best.RateGbps {
			best, found = a, true
		}
	}
	return best, found
}
