package cluster

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/state"
)

// find needs the lock. It takes an id or, from an operator, a host name or the start of an id.
func (l *Leader) find(ref string) (*node, error) {
	if n := l.nodes[ref]; n != nil {
		return n, nil
	}
	var found []*node
	for _, n := range l.nodes {
		if len(ref) >= 3 && strings.HasPrefix(n.id, ref) || n.Registration.Hostname == ref || n.Registration.Address == ref {
			found = append(found, n)
		}
	}
	if len(found) > 1 {
		return nil, fmt.Errorf("%d nodes go by %.80q; give an id from `yoq nodes`", len(found), ref)
	} else if len(found) == 0 {
		return nil, noNode(ref)
	}
	return found[0], nil
}

func noNode(ref string) error {
	return fmt.Errorf("node %.80q %w; `yoq nodes` lists them", ref, state.ErrNotFound)
}

// Agents lists the nodes by number: all, or without the servers' own that run nothing.
func (l *Leader) Agents(all bool) (agents []wire.Agent, err error) {
	err = l.locked(func() error {
		for _, n := range l.nodes {
			if all || n.Server == 0 || n.Registration.Role != wire.RoleServer {
				agents = append(agents, l.describeNode(n))
			}
		}
		return nil
	})
	slices.SortFunc(agents, func(a, b wire.Agent) int { return a.Number - b.Number })
	return agents, err
}

// describeNode needs the lock.
func (l *Leader) describeNode(n *node) wire.Agent {
	room := l.room[n.index]
	a := wire.Agent{
		ID: n.id, Registration: n.Registration, Status: n.state().String(), Number: n.Number, OverlayIP: l.ranges.Addr(n.Number),
		CPUUsed: float64(room.Used.CPU) / 1000, MemoryUsedMB: room.Used.MemoryMB,
		GPUUsed:     max(len(room.GPUs.Uses), n.usage.GPUUsed),
		RDMACapable: room.GPUs.Machine != nil && len(room.GPUs.Adapters) > 0,
	}
	a.Labels = n.Labels
	if n.reported {
		a.LastHeartbeat = n.heard.Unix()
	}
	containers := len(n.placed)
	for id := range n.replicas {
		if !n.placed[id] && !n.foreign() { // Its last clients are finishing.
			containers++
		}
	}
	a.Containers = max(int64(containers), n.usage.Containers)
	for id := range n.placed {
		if p := l.placements[id]; p.trouble != "" && p.Node == n.id {
			a.Stuck = append(a.Stuck, p.Name+": "+p.trouble)
		}
	}
	slices.Sort(a.Stuck)
	return a
}

func (l *Leader) editNode(ref string, change func(*nodeRecord)) (id string, err error) {
	err = l.locked(func() error {
		n, err := l.find(ref)
		if err == nil {
			record := n.nodeRecord
			change(&record)
			id = l.storeNode(n.id, record).id
			for _, p := range l.placements { // There may be room now. If not, the next round says so again.
				l.noteTrouble(p, nil)
			}
		}
		return err
	})
	return id, err
}

// Drain has a node's work move elsewhere and gives it no more, or undoes the latter. It returns the node's id.
func (l *Leader) Drain(ref string, draining bool) (string, error) {
	return l.editNode(ref, func(r *nodeRecord) { r.Draining = draining })
}

// SetLabels replaces a node's. What runs there stays.
func (l *Leader) SetLabels(ref, labels string) error {
	_, err := scheduler.ParseLabels(labels)
	if err == nil {
		_, err = l.editNode(ref, func(r *nodeRecord) { r.Labels = labels })
	}
	return err
}

// RemoveNode forgets a node that is offline or empty, and which volumes it has.
// The containers that waited for those start afresh elsewhere.
func (l *Leader) RemoveNode(ref string) error {
	return l.locked(func() error {
		n, err := l.find(ref)
		if err != nil {
			return err
		} else if !n.Offline && len(n.placed) > 0 {
			return fmt.Errorf("node %s still has containers; run `yoq drain %[1]s` first", n.id)
		}
		if err := l.abandon(n); err != nil {
			return err
		}
		changes := []consensus.Change{{Key: nodeTable + "/" + n.id}}
		for app := range n.purge {
			changes = append(changes, consensus.Change{Key: purgeKey(n.id, app)})
		}
		l.submit(changes...)
		l.unsetNode(n)
		return nil
	})
}

// abandon needs the lock. It moves a node's containers without their volumes, and forgets those.
// If one has nowhere to go, the volumes that are left stay the node's, which may yet return with them.
func (l *Leader) abandon(n *node) (err error) {
	pins := maps.Clone(l.volumes)
	maps.DeleteFunc(l.volumes, func(_ string, pin *volumePin) bool { return pin.Node == n.id })
	for id := range n.placed {
		p := l.placements[id]
		if err = l.rescue(p, n, true); err != nil {
			err = fmt.Errorf("%s: %w", p.Name, err)
			break
		}
	}
	for name, pin := range pins {
		switch {
		case l.volumes[name] != nil:
		case err != nil:
			l.volumes[name] = pin
		default:
			l.submit(consensus.Change{Key: volumeTable + "/" + name})
		}
	}
	return err
}
