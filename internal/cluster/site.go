package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/consensus"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/runtime"
)

var _ app.Site = (*Leader)(nil)

// holder needs the lock. It returns the node whose container stands for p.
func (l *Leader) holder(p *placement) *node {
	if p.From != "" && p.Phase == proving {
		return l.nodes[p.From]
	}
	return l.nodes[p.Node]
}

// describe needs the lock. It shows a placement on a node as the engine would a container.
func (l *Leader) describe(p *placement, n *node) engine.Container {
	r := n.replicas[p.ID]
	c := engine.Container{
		Container: state.Container{
			ID: p.ID, Name: p.Name, Config: p.Config, Created: p.Created, Desired: p.Desired,
			Started: r.Started, Finished: r.Finished, ExitCode: r.ExitCode, OOMKilled: r.OOMKilled, Restarts: r.Restarts,
		},
		Status: r.Status, Addr: r.Addr, Ports: r.Ports, Health: r.Health, Draining: p.Draining, Node: n.id, Trouble: cmp.Or(p.trouble, r.Warning),
	}
	if r.Endpoint != nil {
		c.Services = r.Endpoint.Services
	}
	if r.Failure.Reason != "" {
		c.Trouble = fmt.Sprintf("on node %s: %s", n.id, r.Failure.Detail)
	}
	ended := func(status int) {
		c.Status, c.ExitCode, c.Started, c.Finished = engine.Stopped, status, p.Ordered, p.Ordered
	}
	switch begun := r.Status != "" && r.Run == p.Run; {
	case p.Run == 0:
		c.Status = engine.Created
	case p.Desired != state.Running && (r.Status == "" || r.Status == engine.Created || r.Status == engine.Running && n.foreign()):
		ended(p.Exit)
	case p.Desired != state.Running || begun:
	case n.Offline:
		ended(runtime.UnknownExit)
	case r.Failure.Reason != "" && r.Revision == p.Revision:
		ended(int(runtime.FailedOther))
	default: // It is on its way.
		c.Status, c.ExitCode, c.Finished = engine.Restarting, 0, time.Time{}
	}
	if p.role().Kind == container.Cron { // The next run is reckoned from this, so it is on no node's clock.
		c.Started = p.Ordered
	} else if c.Started.Equal(r.Started) && !c.Started.IsZero() {
		c.Started = c.Started.Add(-n.skew)
	}
	return c
}

// observe waits for the nodes that a new leader has yet to hear from, whose containers would look dead.
func (l *Leader) observe(ctx context.Context, choose func() []*placement) (all []engine.Container, err error) {
	err = l.await(ctx, func() *signal {
		all = nil
		for _, p := range choose() {
			n := l.holder(p)
			if !n.reported && !n.Offline {
				return &n.changed
			}
			all = append(all, l.describe(p, n))
		}
		return nil
	})
	return all, err
}

// Members implements [app.Site].
func (l *Leader) Members(ctx context.Context, app, workload string) ([]engine.Container, error) {
	all, err := l.observe(ctx, func() (chosen []*placement) {
		for name, ids := range l.workloads[app] {
			if workload == "" || name == workload {
				for id := range ids {
					chosen = append(chosen, l.placements[id])
				}
			}
		}
		return chosen
	})
	slices.SortFunc(all, func(a, b engine.Container) int { return cmp.Or(b.Created.Compare(a.Created), cmp.Compare(a.ID, b.ID)) })
	return all, err
}

// Container implements [app.Site].
func (l *Leader) Container(ctx context.Context, id string) (engine.Container, error) {
	all, err := l.observe(ctx, func() []*placement {
		return slices.DeleteFunc([]*placement{l.placements[id]}, func(p *placement) bool { return p == nil })
	})
	if err != nil || len(all) == 0 {
		return engine.Container{}, cmp.Or(err, noContainer(id))
	}
	return all[0], nil
}

// StartAfter implements [app.Site]. The node has the image and the container before first is called.
func (l *Leader) StartAfter(ctx context.Context, id string, first func(context.Context) error) error {
	c, err := l.Container(ctx, id)
	runs := c.Active() && c.Desired == state.Running
	if err == nil && !runs && first != nil {
		err = first(ctx)
	}
	if err != nil {
		return err
	}
	err = l.edit(ctx, id, func(p *placement) bool {
		if runs && !p.Draining {
			return false
		} else if !runs {
			p.Run, p.Ordered = p.Run+1, time.Now()
		}
		p.Desired, p.Draining = state.Running, false
		return true
	})
	if err == nil {
		err = l.started(ctx, id)
	}
	if err == nil && c.Config.Mesh != nil { // The next rank may ask for its name at once.
		return l.settle(ctx)
	}
	return err
}

// SetRole implements [app.Site]. What it means for traffic holds on every node when it returns.
func (l *Leader) SetRole(ctx context.Context, id string, change func(*container.Role)) error {
	changed := false
	err := l.edit(ctx, id, func(p *placement) bool {
		before := *p.role()
		change(p.role())
		changed, p.Draining = *p.role() != before || p.Draining, false
		return changed
	})
	if err != nil || !changed {
		return err
	}
	return l.settle(ctx)
}

// Rename implements [app.Site].
func (l *Leader) Rename(ctx context.Context, id, name string) error {
	return l.edit(ctx, id, func(p *placement) bool {
		p.Name = name
		return true
	})
}

// Halt implements [app.Site].
func (l *Leader) Halt(ctx context.Context, id string, timeout *time.Duration) error {
	return l.stop(ctx, id, 0, timeout)
}

func (l *Leader) stop(ctx context.Context, id string, drain time.Duration, timeout *time.Duration) error {
	return state.IgnoreGone(l.edit(ctx, id, func(p *placement) bool {
		running := p.Desired == state.Running
		p.Desired, p.DrainLimit, p.Timeout = state.Stopped, drain, timeout
		return running
	}))
}

// DrainAndStop implements [app.Site]. The container stops only once no node sends it new clients.
func (l *Leader) DrainAndStop(ctx context.Context, c engine.Container, limit time.Duration) error {
	if limit > 0 && c.Active() {
		err := l.edit(ctx, c.ID, func(p *placement) bool {
			p.Draining = true
			return !p.role().Withheld()
		})
		if err = cmp.Or(err, l.settle(ctx)); err != nil && (ctx.Err() != nil || errors.Is(err, consensus.ErrDeposed)) {
			return err
		}
	}
	return l.stop(ctx, c.ID, limit, nil)
}

// Discard implements [app.Site].
func (l *Leader) Discard(ctx context.Context, c engine.Container) error {
	var nodes []*node
	var seq uint64
	err := l.locked(func() error {
		if p := l.placements[c.ID]; p != nil {
			for _, id := range p.nodes() {
				nodes = append(nodes, l.nodes[id])
			}
			l.drop(p)
			seq = l.seq
		}
		return nil
	})
	return cmp.Or(err, l.await(ctx, func() *signal {
		for _, n := range nodes {
			if _, there := n.replicas[c.ID]; !n.Offline && !n.foreign() && (there || n.acked < seq) {
				return &n.changed
			}
		}
		return nil
	}))
}
