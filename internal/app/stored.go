package app

import (
	"context"
	"fmt"
	"os"

	"yoq/manifest"
)

// Stored returns a running app as it was applied, for [Manager.Run] where there is no manifest.
func (m *Manager) Stored(ctx context.Context, name string) (*manifest.App, Options, error) {
	row, err := m.db.App(ctx, name)
	if err != nil {
		return nil, Options{}, err
	} else if !row.Enabled {
		return nil, Options{}, fmt.Errorf("app %s is not running; apply it first", name)
	}
	r, err := m.effective(ctx, row)
	if err != nil {
		return nil, Options{}, err
	}
	app := &manifest.App{Snapshot: r.Snapshot, Dir: row.Dir, Origins: r.Origins, Environment: map[string]string{}}
	eachWorkloadOf(&app.Snapshot, func(w *manifest.Workload) {
		if pin := r.Images[w.Name]; m.clustered && pin != "" { // A cluster has no tags of its own.
			w.Image = pinned(w.Image, pin)
		}
	})
	for _, s := range r.Snapshot.Secrets {
		if s.Variable == "" {
			continue
		}
		// The environment that it was applied from is not ours.
		if value, err := m.engine.Secret(ctx, secretName(r.Snapshot, s.Name)); err == nil {
			app.Environment[s.Variable] = string(value)
		} else if value, set := os.LookupEnv(s.Variable); set {
			app.Environment[s.Variable] = value
		}
	}
	return app, Options{Manner: Manner{Sensitive: r.Sensitive}, Stale: func(string) bool { return false }}, nil
}
