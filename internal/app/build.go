package app

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"yoq/build"
	"yoq/internal/engine"
	"yoq/manifest"
)

// Build builds the images of the named workloads, or of all.
func (m *Manager) Build(ctx context.Context, app *manifest.App, o Options) error {
	all := workloadsOf(app.Snapshot)
	if len(o.Only) == 0 {
		o.Only = all.names()
	}
	scope, err := all.choose(o.Only, true)
	if err != nil {
		return err
	}
	n := needs{snapshot: app.Snapshot, secrets: map[string]bool{}}
	for _, name := range scope {
		n.addBuildSecrets(all[name].Build)
	}
	secrets, err := n.readSecrets(app.Environment)
	if err != nil {
		return err
	}
	return m.build(ctx, all, scope, secrets, o)
}

// build runs builds side by side. One waits for those of its dependencies, and
// of the images that it names as contexts.
func (m *Manager) build(ctx context.Context, all workloads, scope []string, secrets map[string][]byte, o Options) error {
	stale := slices.DeleteFunc(all.closure(scope), func(name string) bool {
		if all[name].Build == nil || !slices.Contains(scope, name) {
			return true
		}
		_, missing := m.engine.Image(ctx, all[name].Image)
		return missing == nil && o.Stale != nil && !o.Stale(name)
	})
	if len(stale) == 0 {
		return nil
	}
	slices.SortStableFunc(stale, func(a, b string) int { return cmp.Compare(len(baseImages(all[a])), len(baseImages(all[b]))) })
	show, done := m.observer.Building()
	defer done()
	group, ctx := errgroup.WithContext(ctx)
	byImage, started := map[string]func() error{}, map[string]bool{}
	for _, name := range stale {
		w := all[name]
		key, _ := json.Marshal(w.Build) // It is plain data.
		if started[w.Image+string(key)] {
			continue
		}
		images := baseImages(w)
		for _, dep := range w.DependsOn {
			images = append(images, all[dep].Image)
		}
		earlier := maps.Clone(byImage)
		started[w.Image+string(key)] = true
		byImage[w.Image] = sync.OnceValue(func() error {
			for _, image := range images {
				if wait := earlier[image]; wait != nil && wait() != nil {
					return wait()
				}
			}
			if err := m.buildOne(ctx, w, secrets, o, func(ev build.Event) { show(name, ev) }); err != nil {
				return fmt.Errorf("build %s: %w", name, err)
			}
			return nil
		})
		group.Go(byImage[w.Image])
	}
	return group.Wait()
}

func baseImages(w workload) (images []string) {
	for _, source := range w.Build.Contexts {
		if image, ok := strings.CutPrefix(source, "docker-image://"); ok {
			images = append(images, image)
		}
	}
	return images
}

func (m *Manager) buildOne(ctx context.Context, w workload, secrets map[string][]byte, o Options, show func(build.Event)) (err error) {
	b := w.Build
	req := engine.BuildRequest{Tags: append([]string{w.Image}, b.Tags...), Pull: b.Pull || o.Pull == engine.PullAlways, Request: build.Request{
		Context: b.Context, File: b.File, Target: b.Target, Platform: w.Platform, Network: b.Network, Args: b.Args, Labels: b.Labels,
		Contexts: b.Contexts, Secrets: map[string][]byte{}, NoCache: b.NoCache || o.NoCache, Progress: show,
	}}
	for id, name := range b.Secrets {
		value, own := secrets[name]
		if !own {
			if value, err = m.engine.Secret(ctx, name); err != nil {
				return err
			}
		}
		req.Secrets[id] = value
	}
	if b.Inline != "" {
		dir, err := os.MkdirTemp("", "yoq-build")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		req.File = filepath.Join(dir, "Dockerfile")
		if err := os.WriteFile(req.File, []byte(b.Inline), 0o600); err != nil {
			return err
		}
	}
	_, err = m.engine.Build(ctx, req)
	return err
}
