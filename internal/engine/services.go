package engine

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"yoq/internal/container"
	"yoq/internal/probe"
	"yoq/internal/proc"
	"yoq/internal/state"
	"yoq/network"
	"yoq/runtime"
)

// Service is a name that running containers share.
type Service struct {
	Name     string     `json:"name"`
	Addr     netip.Addr `json:"address"`
	Backends []Backend  `json:"backends"`
}

// Backend is a container in a [Service].
type Backend struct {
	Container string      `json:"container"`
	Addr      netip.Addr  `json:"ip"`
	Draining  bool        `json:"draining"`
	Health    probe.State `json:"health,omitempty"`
}

// Services lists them by name, each with its oldest backend first.
func (e *Engine) Services(ctx context.Context) ([]Service, error) {
	containers, err := e.Containers(ctx)
	byName := map[string]Service{}
	for _, c := range slices.Backward(containers) {
		for _, s := range c.Services {
			if s.Network == "" { // An app's service is listed once, by its full name.
				backend := Backend{c.Name, c.Addr, c.Draining, c.Health.State}
				byName[s.Name] = Service{s.Name, s.Addr, append(byName[s.Name].Backends, backend)}
			}
		}
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b Service) int { return cmp.Compare(a.Name, b.Name) }), err
}

// Drain keeps a container's services from giving it new connections, or lets
// them again. A new run begins undrained.
func (e *Engine) Drain(ctx context.Context, ref string, draining bool) error {
	defer e.Announce()
	return e.withRun(ctx, ref, func(c *state.Container, _ *runtime.Container) error {
		if len(c.Config.Aliases) == 0 {
			return fmt.Errorf("container %s is in no service; `yoq run --network-alias` joins one", c.Name)
		}
		return e.setDraining(c.ID, draining)
	})
}

// Withdraw takes a container out of a service until its next run. An app's has
// one service by several names, and leaves its ports and routes too.
func (e *Engine) Withdraw(ctx context.Context, ref, service string) error {
	defer e.Announce()
	return e.withRun(ctx, ref, func(c *state.Container, _ *runtime.Container) error {
		if c.Config.Network != container.Bridge {
			return fmt.Errorf("container %s is not on the bridge, so no service sends it traffic; stop it instead", c.Name)
		}
		return e.updateEndpoint(c.ID, func(ep *network.Endpoint) {
			whole := c.Config.Role != nil
			ep.Services = slices.DeleteFunc(slices.Clone(ep.Services), func(s network.Service) bool { return whole || s.Name == service })
			ep.Draining = ep.Draining || whole
		})
	})
}

// Resync has the keeper put a container's endpoint in force afresh.
func (e *Engine) Resync(ctx context.Context, id string) error {
	return state.IgnoreGone(e.locked(ctx, id, func(*state.Container) error { return e.updateEndpoint(id, func(*network.Endpoint) {}) }))
}

// Clients counts a container's connections from outside it. The keeper is asked
// first, since one that it has accepted shows in the container only later.
func (e *Engine) Clients(c Container) (n int) {
	if len(c.Config.Ports) > 0 {
		n, _ = e.keeper.Relayed(c.ID) // With no keeper, nothing is relayed.
	}
	ports := c.tcp((*proc.TCPPorts).Read)
	return max(n, ports.Clients())
}

func (e *Engine) setDraining(id string, draining bool) error {
	return e.updateEndpoint(id, func(ep *network.Endpoint) { ep.Draining = draining })
}

// drainForExit sends new clients elsewhere while a container shuts down. It is
// a courtesy, so its failure keeps nothing from stopping.
func (e *Engine) drainForExit(c state.Container) {
	if len(c.Config.Aliases) > 0 {
		_ = e.setDraining(c.ID, true)
	}
	if c.Config.Role != nil {
		e.Announce()
	}
}
