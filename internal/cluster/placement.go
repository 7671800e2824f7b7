package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/storage"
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

// A volumePin says which node has a named volume's files.
type volumePin struct {
	Node string `json:"node"`
	App  string `json:"app"`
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

// index needs the lock. It adds a placement to the leader's picture, or with -1 takes it out.
func (l *Leader) index(p *placement, sign int64) {
	role := p.role()
	if l.workloads[role.App] == nil {
		l.workloads[role.App] = map[string]idSet{}
	}
	if l.workloads[role.App][role.Name] == nil {
		l.workloads[role.App][role.Name] = idSet{}
	}
	sets := []idSet{l.workloads[role.App][role.Name]}
	l.seq++
	for _, id := range p.nodes() {
		n := l.nodes[id]
		l.room[n.index].Used = l.room[n.index].Used.Plus(sign, p.reserved())
		if uses := l.room[n.index].GPUs.Uses; sign < 0 {
			uses.Release(p.gpusOn(id), p.ID)
		} else if p.Desired != state.Stopped && p.Config.GPUs != nil {
			uses.Take(p.gpusOn(id), p.Config.GPUs.Share, p.ID)
		}
		n.workSeq, n.calm, sets = l.seq, n.calm && p.From == "", append(sets, n.placed)
		n.changed.fire()
	}
	for _, set := range sets {
		if set[p.ID] = true; sign < 0 {
			delete(set, p.ID)
		}
	}
	if l.placements[p.ID] = p; sign < 0 {
		delete(l.placements, p.ID)
	}
	l.changed.fire()
}

// store needs the lock. It pins the volumes that have no node yet.
func (l *Leader) store(p placement) *placement {
	if old := l.placements[p.ID]; old != nil {
		l.index(old, -1)
	}
	p.Revision++
	changes := []consensus.Change{consensus.Put(placementTable+"/"+p.ID, p)}
	for _, v := range p.Volumes {
		if staysPut(v) && l.volumes[v.Name] == nil {
			l.volumes[v.Name] = &volumePin{p.Node, v.Labels[container.AppLabel]}
			changes = append(changes, consensus.Put(volumeTable+"/"+v.Name, l.volumes[v.Name]))
		}
	}
	l.index(&p, +1)
	l.submit(changes...)
	return &p
}

// drop needs the lock.
func (l *Leader) drop(p *placement) {
	l.index(p, -1)
	l.submit(consensus.Change{Key: placementTable + "/" + p.ID})
}

// staysPut is false for the drivers that every node can mount.
func staysPut(v app.Volume) bool {
	driver := v.Spec.Normal().Driver
	return driver == storage.Local || driver == storage.Host
}

func anonymousVolumes(config container.Config) (names []string) {
	for _, m := range config.Mounts {
		if m.Anonymous {
			names = append(names, m.Source)
		}
	}
	return names
}

// request needs the lock. With afresh, it lets p leave its anonymous volumes behind.
func (l *Leader) request(p *placement, afresh bool) (scheduler.Request, error) {
	labels, err := scheduler.ParseLabels(p.Labels)
	if err != nil {
		return scheduler.Request{}, fmt.Errorf("required_labels: %w", err)
	}
	r := scheduler.Request{Resources: scheduler.Resources{CPU: p.CPU, MemoryMB: p.MemoryMB}, Labels: labels, Siblings: map[string]int{}}
	if p.Desired != state.Stopped {
		r.GPUs, r.InfiniBand = p.Config.GPUs, p.Config.Mesh != nil && p.Config.Mesh.InfiniBand
	}
	pin := func(volume, node string) {
		if r.Node != "" && r.Node != node {
			err = fmt.Errorf("volume %s is on node %s, and volume %s on node %s; a container can have only one node's", r.Volume, r.Node, volume, node)
		}
		r.Node, r.Volume = node, volume
	}
	for _, v := range p.Volumes {
		if at := l.volumes[v.Name]; at != nil && staysPut(v) {
			pin(v.Name, at.Node)
		}
	}
	role, anonymous := p.role(), anonymousVolumes(p.Config)
	for id := range l.workloads[role.App][role.Name] {
		other := l.placements[id]
		for _, name := range anonymous {
			if !afresh && role.Kind == container.Service && slices.Contains(anonymousVolumes(other.Config), name) {
				pin(name, other.Node)
			}
		}
		switch {
		case id == p.ID || other.Desired == state.Stopped:
		case other.role().Replica == role.Replica:
			r.Replaces, r.Freed = other.Node, other.reserved()
		default:
			r.Siblings[other.Node]++
		}
	}
	return r, err
}

// choose needs the lock. It returns a node, and the GPUs to have there.
func (l *Leader) choose(p *placement, afresh bool) (node string, gpus []string, _ error) {
	r, err := l.request(p, afresh)
	if err != nil {
		return "", nil, err
	}
	i, err := scheduler.Place(l.room, r)
	if err != nil {
		return "", nil, err
	}
	return l.room[i].ID, r.GPUsOn(&l.room[i]), nil
}

func (l *Leader) newPlacement(ctx context.Context, r app.Replica) (placement, error) {
	p := placement{CPU: r.CPU, MemoryMB: r.MemoryMB, Labels: r.RequiredLabels, Created: time.Now(), Assignment: wire.Assignment{
		ID: engine.RandomHex(6), Name: r.Name, Config: r.Config, Image: r.Digest, Platform: r.Transfer.Platform, Volumes: r.Volumes, Desired: state.Created,
	}}
	p.Config.Mounts = nameAnonymous(p.Config.Mounts, r.Anonymous)
	if service, has := engine.ServiceOf(p.Config); has {
		return p, l.Engine.Certs().Issue(ctx, service, false)
	}
	return p, nil
}

// storeNew needs the lock.
func (l *Leader) storeNew(p placement) *placement {
	if record := l.images[p.Image.String()]; record != nil {
		p.Shipped = len(record.Blobs) > 0
	}
	return l.store(p)
}

// Launch implements [app.Site].
func (l *Leader) Launch(ctx context.Context, r app.Replica, start bool) (string, error) {
	p, err := l.newPlacement(ctx, r)
	if err != nil {
		return "", err
	} else if start {
		p.Desired, p.Run, p.Ordered = state.Running, 1, p.Created
	}
	err = l.locked(func() (err error) {
		if p.Node, p.GPUs, err = l.choose(&p, false); err != nil {
			return rollout.Failure{Reason: rollout.PlacementFailed, Detail: err.Error()}
		}
		l.storeNew(p)
		return nil
	})
	if err != nil {
		return "", err
	}
	if err = l.carriedOut(ctx, p.ID); errors.As(err, new(rollout.Failure)) {
		return "", errors.Join(err, l.Discard(ctx, engine.Container{Container: state.Container{ID: p.ID}}))
	}
	return p.ID, err
}

// nameAnonymous does what a node would, so that the leader knows the names that a successor inherits.
func nameAnonymous(mounts []container.Mount, targets []string) []container.Mount {
	mounts = slices.Clone(mounts)
	for _, target := range targets {
		i := slices.IndexFunc(mounts, func(m container.Mount) bool { return m.Target == target })
		if i < 0 {
			i, mounts = len(mounts), append(mounts, container.Mount{Type: container.VolumeMount, Target: target})
		}
		if mounts[i].Source == "" {
			mounts[i].Source, mounts[i].Anonymous = engine.RandomHex(16), true
		}
	}
	return mounts
}

func noContainer(id string) error { return fmt.Errorf("container %s %w", id, state.ErrNotFound) }

// edit changes a placement unless change reports false, and returns once its nodes have done as it says.
func (l *Leader) edit(ctx context.Context, id string, change func(*placement) bool) error {
	err := l.locked(func() error {
		if l.placements[id] == nil {
			return noContainer(id)
		}
		p := *l.placements[id]
		if p.Config.Role = new(*p.role()); change(&p) {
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

// owes reports whether n has yet to say what it has made of p.
func (n *node) owes(p *placement) bool {
	r := n.replicas[p.ID]
	if n.foreign() {
		return p.Desired == state.Running && r.Run != p.Run
	}
	return r.Revision < p.Revision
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
