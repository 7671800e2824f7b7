package agent

import (
	"context"
	"slices"
	"time"

	"yoq/internal/container"
	"yoq/internal/gpu"
	"yoq/internal/wait"
)

// watchGPUs keeps the inventory for the reports. A machine that has none looks seldom.
func (a *Agent) watchGPUs(ctx context.Context) {
	for trouble := a.complainer("look at the GPUs"); ; {
		machine, err := a.inventory(ctx)
		trouble(err)
		if err == nil {
			a.gpus.Store(machine)
			poke(a.news)
		}
		pause := time.Minute
		if machine != nil || err != nil {
			pause = 5 * time.Second
		}
		if wait.For(ctx, pause) != nil {
			return
		}
	}
}

// inventory has for failing what the host's own containers hold, so that the leader passes it over. With nothing to tell it is nil.
func (a *Agent) inventory(ctx context.Context) (*gpu.Machine, error) {
	machine, uses, err := a.Engine.GPUs(ctx)
	if err != nil || len(machine.GPUs)+len(machine.Adapters) == 0 {
		return nil, err
	}
	all, err := a.Engine.Containers(ctx)
	machine.Each(func(d *gpu.Device) {
		for _, c := range all {
			if own := c.Config.Role == nil || c.Config.Role.Order == (container.Order{}); own && slices.Contains(uses[d.UUID].Holders, c.Name) {
				d.Health, d.Cause = gpu.Unhealthy, "the node's own container "+c.Name+" has it"
			}
		}
	})
	return &machine, err
}
