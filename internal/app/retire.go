package app

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/wait"
)

// How long a replica may keep its clients once it gets no new ones. Pooled
// connections never end, and in a hurry nothing else is serving meanwhile.
const (
	drainTime   = 10 * time.Second
	hurriedTime = 2 * time.Second
)

// stop drains a replica, and stops it.
func (d *deployment) stop(ctx context.Context, c engine.Container, hurry bool) error {
	limit := drainTime
	switch set := d.workloads[c.Config.Role.Name].service.Rollout.DrainTimeout; {
	case d.Quick:
		limit = 0
	case set != nil:
		limit = time.Duration(*set)
	case hurry:
		limit = hurriedTime
	}
	return d.drainAndStop(ctx, c, limit)
}

func (m *Manager) drainAndStop(ctx context.Context, c engine.Container, limit time.Duration) error {
	if isUp(c) && c.Addr.IsValid() && limit > 0 {
		_ = m.engine.Drain(ctx, c.ID, true) // It may have just ended.
		m.refreshRoutes(ctx)
		// Twice, for a handshake that was on its way.
		for quiet, began := 0, time.Now(); quiet < 2 && time.Since(began) < limit; quiet++ {
			if err := wait.For(ctx, glance+time.Since(began)/20); err != nil {
				return err
			}
			if m.engine.Clients(c) > 0 {
				quiet = -1
			}
		}
	}
	return m.engine.Halt(ctx, c.ID, nil)
}

func (d *deployment) retire(ctx context.Context, c engine.Container) error {
	role := c.Config.Role
	if err := d.stop(ctx, c, false); err != nil {
		return err
	}
	if err := d.remove(ctx, c); err != nil {
		return err
	}
	if role.Kind == container.Service && role.Stage == container.Current {
		d.observer.Say(c.Name, "removed")
	}
	return nil
}

// remove deletes a container. Of a service's anonymous volumes it keeps those with data.
func (m *Manager) remove(ctx context.Context, c engine.Container) error {
	if err := m.engine.Remove(ctx, c.ID, engine.RemoveOptions{Force: true, Volumes: c.Config.Role.Kind != container.Service}); err != nil {
		return ignoreGone(err)
	}
	for _, mount := range c.Config.Mounts {
		if !mount.Anonymous {
			continue
		}
		if files, err := os.ReadDir(m.engine.VolumePath(mount.Source)); err == nil && len(files) == 0 {
			_ = m.engine.RemoveVolume(ctx, mount.Source) // Its successor may have it.
		}
	}
	return nil
}

func inParallel[T any](items []T, act func(T) error) error {
	errs := make([]error, len(items))
	var all sync.WaitGroup
	for i, item := range items {
		all.Go(func() { errs[i] = act(item) })
	}
	all.Wait()
	return errors.Join(errs...)
}
