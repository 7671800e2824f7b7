package app

import (
	"cmp"
	"context"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"yoq/internal/container"
	"yoq/internal/engine"
)

// pullError reports that a workload's image could not be had.
type pullError struct {
	workload
	cause error
}

func (e *pullError) Error() string { return e.Name + ": " + e.cause.Error() }
func (e *pullError) Unwrap() error { return e.cause }

// pinImages builds first, since one workload may run what another builds.
func (m *Manager) pinImages(ctx context.Context, r *Record, secrets map[string][]byte, o Options) error {
	all := workloadsOf(r.Snapshot)
	if err := m.build(ctx, all, r.Scope, secrets, o); err != nil {
		return err
	}
	transfer, done := m.observer.Pulling()
	defer done()
	group, ctx := errgroup.WithContext(ctx)
	var mu sync.Mutex
	type source struct{ image, platform, pull string }
	users := map[source][]string{}
	for _, name := range r.Scope {
		w := all[name]
		if s := (source{w.Image, w.Platform, cmp.Or(string(o.Pull), w.Pull)}); !container.IsPath(w.Image) {
			if w.Build != nil {
				s.pull = string(engine.PullNever)
			}
			users[s] = append(users[s], name)
		}
	}
	for s, names := range users {
		group.Go(func() error {
			req := engine.Request{Config: container.Config{Image: s.image}, Pull: engine.PullPolicy(s.pull), Transfer: transfer(s.image)}
			req.Transfer.Platform = s.platform
			digest, _, err := m.site.Pin(ctx, req)
			if err != nil {
				return &pullError{all[names[0]], err}
			}
			mu.Lock()
			defer mu.Unlock()
			for _, name := range names {
				r.Images[name] = digest.String()
			}
			return nil
		})
	}
	return group.Wait()
}

// pinned returns an image's name with a digest, in place of any that it had.
func pinned(name, digest string) string {
	name, _, _ = strings.Cut(name, "@")
	return name + "@" + digest
}
