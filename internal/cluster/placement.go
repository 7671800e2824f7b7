package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/rollout"
	"yoq/internal/state"
)

// A placement is an assignment and its node. One that the leader has is replaced, never changed, but for trouble.
type placement struct {
	wire.Assignment
	Node string `json:"node"`
	// From, during a move, is the node that it is leaving.
	From  string `json:"from,omitempty"`
	Phase phase  `json:"phase,omitempty"`
	// GPUs are the UUIDs of those that it has on Node, and FromGPUs on From.
	GPUs     []string `json:"gpus,omitempty"`
	FromGPUs []string `json:"from_gpus,omitempty"`

	CPU      int64  `json:"cpu,omitempty"`
	MemoryMB int64  `json:"memory_mb,omitempty"`
	Labels   string `json:"labels,omitempty"`

	Created time.Time `json:"created"`
	// Ordered is when it was last told to start.
	Ordered time.Time `json:"ordered,omitzero"`
	// Exit is the status of its last run, if that was on another node.
	Exit int `json:"exit,omitempty"`

	trouble string
}

func (p *placement) role() *container.Role { return p.Config.Role }

func (p *placement) nodes() []string {
	if p.From == "" {
		return []string{p.Node}
	}
	return []string{p.Node, p.From}
}

func (p *placement) gpusOn(node string) []string {
	if node == p.From {
		return p.FromGPUs
	}
	return p.GPUs
}

// goBack undoes a move.
func (p *placement) goBack() { p.Node, p.GPUs, p.From, p.FromGPUs = p.From, p.FromGPUs, "", nil }

// reserved is nothing once it is told to stop, or a rollout would need room for both versions.
func (p *placement) reserved() scheduler.Resources {
	if p.Desired == state.Stopped {
		return scheduler.Resources{}
	}
	return scheduler.Resources{CPU: p.CPU, MemoryMB: p.MemoryMB, Containers: 1}
}

// index needs the lock. It adds a placement to the leader's picture.
func (l *Leader) index(p *placement) {
	role := p.role()
	if l.workloads[role.App] == nil {
		l.workloads[role.App] = map[string]idSet{}
	}
	if l.workloads[role.App][role.Name] == nil {
		l.workloads[role.App][role.Name] = idSet{}
	}
	l.placements[p.ID] = p
	l.workloads[role.App][role.Name][p.ID] = true
	l.changeWork(p, func(n *node, room *scheduler.Node) {
		n.placed[p.ID] = true
		room.Used = room.Used.Plus(+1, p.reserved())
		if p.Desired != state.Stopped && p.Config.GPUs != nil {
			room.GPUs.Uses.Take(p.gpusOn(n.id), p.Config.GPUs.Share, p.ID)
		}
	})
}

// unindex needs the lock, and undoes [Leader.index].
func (l *Leader) unindex(p *placement) {
	delete(l.placements, p.ID)
	delete(l.workloads[p.role().App][p.role().Name], p.ID)
	l.changeWork(p, func(n *node, room *scheduler.Node) {
		delete(n.placed, p.ID)
		room.Used = room.Used.Plus(-1, p.reserved())
		room.GPUs.Uses.Release(p.gpusOn(n.id), p.ID)
	})
}

// changeWork needs the lock. It calls change for each of p's nodes, and has them told.
func (l *Leader) changeWork(p *placement, change func(*node, *scheduler.Node)) {
	l.seq++
	for _, id := range p.nodes() {
		n := l.nodes[id]
		change(n, &l.room[n.index])
		n.workSeq = l.seq
		n.calm = n.calm && p.From == ""
		n.changed.fire()
	}
	l.changed.fire()
}

// store needs the lock. It pins the volumes that have no node yet.
func (l *Leader) store(p placement) *placement {
	if old := l.placements[p.ID]; old != nil {
		l.unindex(old)
	}
	p.Revision++
	changes := []consensus.Change{consensus.Put(placementTable+"/"+p.ID, p)}
	for _, v := range p.Volumes {
		if staysPut(v) && l.volumes[v.Name] == nil {
			l.volumes[v.Name] = &volumePin{p.Node, v.Labels[container.AppLabel]}
			changes = append(changes, consensus.Put(volumeTable+"/"+v.Name, l.volumes[v.Name]))
		}
	}
	l.index(&p)
	l.submit(changes...)
	return &p
}

// drop needs the lock.
func (l *Leader) drop(p *placement) {
	l.unindex(p)
	workloads := l.workloads[p.role().App]
	if len(workloads[p.role().Name]) == 0 {
		delete(workloads, p.role().Name)
	}
	if len(workloads) == 0 {
		delete(l.workloads, p.role().App)
	}
	l.submit(consensus.Change{Key: placementTable + "/" + p.ID})
}

func noContainer(id string) error { return fmt.Errorf("container %s %w", id, state.ErrNotFound) }

// edit changes a placement unless change reports false, and returns once its nodes have done as it says.
func (l *Leader) edit(ctx context.Context, id string, change func(*placement) bool) error {
	err := l.locked(func() error {
		if l.placements[id] == nil {
			return noContainer(id)
		}
		p := *l.placements[id]
		p.Config.Role = new(*p.role()) // The old placement has the same pointer.
		if change(&p) {
			l.store(p)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return l.carriedOut(ctx, id)
}

// carriedOut does not wait for a node that is offline: that gets its orders when it returns.
func (l *Leader) carriedOut(ctx context.Context, id string) (failure error) {
	err := l.await(ctx, func() *signal {
		p := l.placements[id]
		failure = nil
		if p == nil {
			failure = noContainer(id)
			return nil
		}
		for _, nodeID := range p.nodes() {
			n := l.nodes[nodeID]
			switch r := n.replicas[id]; {
			case n.Offline:
			case n.owes(p):
				return &n.changed
			case r.Failure.Reason != "" && r.Revision >= p.Revision && n == l.holder(p):
				failure = rollout.Failure{Reason: r.Failure.Reason, Detail: fmt.Sprintf("on node %s: %s", nodeID, r.Failure.Detail)}
			}
		}
		return nil
	})
	return errors.Join(err, failure)
}

// started is [Leader.carriedOut] for an order to run, which an offline node's silence does not fulfil.
func (l *Leader) started(ctx context.Context, id string) error {
	for {
		if err := l.carriedOut(ctx, id); err != nil {
			return err
		}
		var moved bool
		var stranded error
		err := l.await(ctx, func() *signal {
			switch p := l.placements[id]; {
			case p == nil || !l.holder(p).Offline:
			case p.trouble == "":
				moved = true
				return &l.changed
			default:
				stranded = rollout.Failure{Reason: rollout.PlacementFailed, Detail: p.trouble}
			}
			return nil
		})
		if err = cmp.Or(err, stranded); err != nil || !moved {
			return err
		}
	}
}

// placed is for the check that a rule can hold.
func (l *Leader) placed() (all []state.Container) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.placements {
		if p.Desired == state.Running {
			all = append(all, state.Container{ID: p.ID, Name: p.Name, Config: p.Config, Started: p.Ordered})
		}
	}
	return all
}
