package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
)

// Launch implements [app.Site].
func (l *Leader) Launch(ctx context.Context, r app.Replica, start bool) (string, error) {
	p, err := l.newPlacement(ctx, r)
	if err != nil {
		return "", err
	}
	if start {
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
	if err = l.started(ctx, p.ID); errors.As(err, new(rollout.Failure)) {
		return "", errors.Join(err, l.Discard(ctx, engine.Container{Container: state.Container{ID: p.ID}}))
	}
	return p.ID, err
}

// Assemble implements [app.Site]. It does not wait for the nodes.
func (l *Leader) Assemble(ctx context.Context, g app.Gang) (ids []string, err error) {
	members := make([]placement, len(g.Members))
	for i, r := range g.Members {
		if members[i], err = l.newPlacement(ctx, r); err != nil {
			return nil, err
		}
	}
	err = l.locked(func() error {
		r, err := l.request(&members[0], false)
		if err != nil {
			return err
		}
		r.Replaces, r.Freed = "", scheduler.Resources{}
		if i := slices.IndexFunc(members[0].Volumes, staysPut); i >= 0 {
			r.Pins, r.Volume = true, members[0].Volumes[i].Name
		}
		gang := scheduler.Gang{Request: r, Ranks: g.Ranks, Spares: len(members) - g.Ranks, NeedsInfiniBand: g.NeedsInfiniBand}
		seats, infiniBand, err := scheduler.PlaceGang(l.room, gang)
		if err != nil {
			return rollout.Failure{Reason: rollout.PlacementFailed, Detail: err.Error()}
		}
		for i, p := range members {
			p.Node, p.GPUs = l.room[seats[i].Node].ID, seats[i].GPUs
			p.Config.Mesh = &container.Mesh{InfiniBand: infiniBand}
			ids = append(ids, l.storeNew(p).ID)
		}
		return nil
	})
	return ids, err
}

func (l *Leader) newPlacement(ctx context.Context, r app.Replica) (placement, error) {
	p := placement{CPU: r.CPU, MemoryMB: r.MemoryMB, Labels: r.RequiredLabels, Created: time.Now()}
	p.Assignment = wire.Assignment{
		ID: engine.RandomHex(6), Name: r.Name, Config: r.Config, Desired: state.Created,
		Image: r.Digest, Platform: r.Transfer.Platform, Volumes: r.Volumes,
	}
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
