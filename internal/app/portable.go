package app

import (
	"context"
	"slices"

	"yoq/internal/engine"
	"yoq/manifest"
)

// Gather builds an app's images for a cluster, and returns its own secrets by their stored names.
func (m *Manager) Gather(ctx context.Context, app *manifest.App, o Options) (map[string][]byte, error) {
	all := workloadsOf(app.Snapshot)
	scope, err := all.choose(o.Only, o.Alone)
	if err != nil {
		return nil, err
	} else if len(o.Only) == 0 { // Any worker may be run later.
		scope = all.names()
	}
	values, err := needsOf(&Record{Snapshot: app.Snapshot, Scope: scope}).readSecrets(app.Environment)
	if err == nil {
		err = m.build(ctx, all, scope, values, o)
	}
	secrets, built := map[string][]byte{}, app.Snapshot
	eachWorkloadOf(&built, func(w *manifest.Workload) { w.Build = nil })
	for name := range needsOf(&Record{Snapshot: built, Scope: scope}).secrets { // Those of builds stay here.
		if value, own := values[name]; own {
			secrets[secretName(built, name)] = value
		}
	}
	return secrets, err
}

// Portable returns a snapshot that needs nothing built. The images that `up` would take from this host go by digest, and are listed.
func (m *Manager) Portable(ctx context.Context, s manifest.Snapshot, o Options) (_ manifest.Snapshot, images []engine.NamedImage) {
	eachWorkloadOf(&s, func(w *manifest.Workload) {
		fresh := w.Build == nil && (o.Pull == engine.PullAlways || o.Pull == "" && w.Pull == string(engine.PullAlways))
		img, missing := m.engine.Image(ctx, w.Image)
		w.Build = nil
		if missing != nil || fresh || img.Ref == nil {
			return
		}
		if suits, _ := img.Suits(w.Platform); suits || w.Platform == "" {
			w.Image = pinned(w.Image, img.Digest.String())
			if !slices.ContainsFunc(images, func(other engine.NamedImage) bool { return other.Digest == img.Digest }) {
				images = append(images, img)
			}
		}
	})
	for i := range s.Services {
		s.Services[i].Watch = manifest.Watch{}
	}
	return s, images
}
