package cluster

import (
	"cmp"
	"context"
	"slices"

	"yoq/internal/app"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/storage"
)

// A volumePin says which node has a named volume's files.
type volumePin struct {
	Node string `json:"node"`
	App  string `json:"app"`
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

// nameAnonymous does what a node would, so that the leader knows the names that a successor inherits.
func nameAnonymous(mounts []container.Mount, targets []string) []container.Mount {
	mounts = slices.Clone(mounts)
	for _, target := range targets {
		i := slices.IndexFunc(mounts, func(m container.Mount) bool { return m.Target == target })
		if i < 0 {
			i = len(mounts)
			mounts = append(mounts, container.Mount{Type: container.VolumeMount, Target: target})
		}
		if mounts[i].Source == "" {
			mounts[i].Source, mounts[i].Anonymous = engine.RandomHex(16), true
		}
	}
	return mounts
}

func purgeKey(node, app string) string { return purgeTable + "/" + node + "/" + app }

// RemoveVolumes implements [app.Site]. A node that is offline removes its own when it returns.
func (l *Leader) RemoveVolumes(ctx context.Context, app string, observer app.Observer) error {
	err := l.locked(func() error {
		var changes []consensus.Change
		for _, n := range l.nodes {
			if !n.foreign() && n.Registration.Role != wire.RoleServer {
				l.seq++
				n.purge[app], n.workSeq = l.seq, l.seq
				changes = append(changes, consensus.Put(purgeKey(n.id, app), true))
				n.changed.fire()
			}
		}
		for name, pin := range l.volumes {
			if pin.App == app {
				changes = append(changes, consensus.Change{Key: volumeTable + "/" + name})
				delete(l.volumes, name)
				observer.Say("volume "+name, "removed")
			}
		}
		l.submit(changes...)
		return nil
	})
	return cmp.Or(err, l.await(ctx, func() *signal {
		for _, n := range l.nodes {
			if n.purge[app] != 0 && !n.Offline {
				return &n.changed
			}
		}
		return nil
	}))
}
