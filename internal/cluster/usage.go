package cluster

import (
	"errors"
	"math"
	"strconv"

	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/gpu"
)

// checkUsage has the bounds that [normalize] has for what a node can hold.
func checkUsage(u wire.Usage) error {
	switch {
	case u.CPUUsed < 0 || u.MemoryUsedMB < 0 || u.Containers < 0 || u.GPUUsed < 0:
		return errors.New("cpu_used, memory_used_mb, containers and gpu_used cannot be below 0; give what is in use")
	case u.CPUUsed > maxCPUs || u.MemoryUsedMB > maxMemoryMB || u.Containers > math.MaxInt32:
		return errors.New("cpu_used, memory_used_mb or containers is more than a node can have; count processors, MiB and containers")
	}
	return nil
}

// takeUsage needs the lock. What a node reports beyond its placements is set aside too,
// so those that are made before its next report come on top of it.
func (l *Leader) takeUsage(n *node, u wire.Usage) {
	room := &l.room[n.index]
	placed := room.Used.Plus(-1, n.unplaced)
	n.usage = u
	n.unplaced = scheduler.Resources{
		CPU:        max(int64(math.Round(u.CPUUsed*1000))-placed.CPU, 0),
		MemoryMB:   max(u.MemoryUsedMB-placed.MemoryMB, 0),
		Containers: max(u.Containers-placed.Containers, 0),
	}
	room.Used = placed.Plus(+1, n.unplaced)
}

// takeGPUs needs the lock, and follows [Leader.takeUsage]. The scheduler passes over those that it marks as failing.
func (l *Leader) takeGPUs(n *node, machine *gpu.Machine) {
	inventory := &l.room[n.index].GPUs
	if machine == nil && n.foreign() {
		machine = countedGPUs(n.Registration)
	}
	inventory.Machine = machine
	if machine == nil {
		return
	}
	unplaced := n.usage.GPUUsed - len(inventory.Uses)
	machine.Each(func(d *gpu.Device) {
		_, placed := inventory.Uses[d.UUID]
		switch {
		case n.usage.GPUHealth == gpu.Unhealthy:
			d.Health, d.Cause = gpu.Unhealthy, "its node says so"
		case unplaced > 0 && !placed && !d.Partitioned:
			d.Health, d.Cause = gpu.Unhealthy, "its node says that it is in use"
			unplaced--
		}
	})
}

// countedGPUs stands in for the inventory of a node that tells only how many it has, and of what kind.
func countedGPUs(r wire.Registration) *gpu.Machine {
	if r.GPUCount == 0 {
		return nil
	}
	machine := new(gpu.Machine)
	for i := range r.GPUCount {
		machine.GPUs = append(machine.GPUs, gpu.Device{Index: i, UUID: strconv.Itoa(i), Name: r.GPUModel, VRAMMB: r.GPUVRAMMB})
	}
	return machine
}
