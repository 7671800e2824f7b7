package app

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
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
	return d.site.DrainAndStop(ctx, c, limit)
}

func (d *deployment) retire(ctx context.Context, c engine.Container) error {
	role := c.Config.Role
	if err := d.stop(ctx, c, false); err != nil {
		return err
	}
	if err := d.site.Discard(ctx, c); err != nil {
		return err
	}
	if role.Kind == container.Service && role.Stage == container.Current {
		d.observer.Say(c.Name, "removed")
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
	said := map[string]bool{} // Replicas mostly fail alike.
	return errors.Join(slices.DeleteFunc(errs, func(err error) bool {
		text := fmt.Sprint(err)
		repeated := said[text]
		said[text] = true
		return repeated
	})...)
}
