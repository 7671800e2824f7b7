package app

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"slices"

	"yoq/internal/container"
	"yoq/manifest"
)

// Diff is what an apply would change.
type Diff struct {
	App            string         `json:"app_name"`
	ProposedHash   string         `json:"proposed_manifest_hash"`
	CurrentRelease *string        `json:"current_release_id"`
	CurrentHash    *string        `json:"current_manifest_hash"`
	Summary        map[string]int `json:"summary"`
	Changes        []Change       `json:"changes"`
}

// Change is about one workload.
type Change struct {
	Kind container.Kind `json:"kind"`
	Name string         `json:"name"`
	// Change is create, update, delete or unchanged.
	Change string `json:"change"`
	// Keys are those of the snapshot that differ, or "running".
	Keys []string `json:"keys,omitempty"`
}

// Diff compares an app with what is running. It builds and pulls nothing, so it
// does not see what those would change.
func (m *Manager) Diff(ctx context.Context, app *manifest.App, o Options) (Diff, error) {
	record, row, err := m.propose(ctx, app, o)
	if err != nil {
		return Diff{}, err
	}
	_ = m.pinConfigs(ctx, &record) // A missing one is for the apply to report.
	d := Diff{App: app.App, ProposedHash: record.Hash(), Summary: map[string]int{"create": 0, "update": 0, "delete": 0, "unchanged": 0}}
	var before Release
	if row.Enabled || row.Serving != "" {
		if before, err = m.effective(ctx, row); err != nil {
			return d, err
		}
		d.CurrentRelease, d.CurrentHash = &before.ID, new(before.Hash())
	}
	members, err := m.site.Members(ctx, app.App, "")
	if err != nil {
		return d, err
	}
	holders, was, now := incumbents(members), workloadsOf(before.Snapshot), workloadsOf(record.Snapshot)
	both := maps.Clone(was)
	maps.Copy(both, now)
	for _, name := range both.names() {
		w, c := both[name], Change{Kind: both[name].kind, Name: name, Change: "unchanged"}
		switch {
		case was[name].kind == "":
			c.Change = "create"
		case now[name].kind == "":
			c.Change = "delete"
		default:
			c.Keys = differingKeys(was[name], w)
			img, err := m.engine.Image(ctx, w.Image)
			if pin := before.Images[name]; err == nil && !m.clustered && pin != "" && pin != img.Digest.String() && !slices.Contains(c.Keys, "image") {
				c.Keys = append(c.Keys, "image")
			}
			if !maps.Equal(before.Configs[name], record.Configs[name]) && !slices.Contains(c.Keys, "configs") {
				c.Keys = append(c.Keys, "configs")
			}
			for replica := w.replicas(row.Overrides[name]); w.kind == container.Service && len(c.Keys) == 0 && replica > 0; replica-- {
				if !isUp(holders[slot{name, replica}]) && !row.Overrides[name].Disabled {
					c.Keys = []string{"running"}
				}
			}
			if !slices.Contains(record.Scope, name) && !w.onDemand() {
				c.Keys = nil
			}
			if len(c.Keys) > 0 {
				c.Change = "update"
			}
		}
		d.Summary[c.Change]++
		d.Changes = append(d.Changes, c)
	}
	return d, nil
}

func (w workload) keys() (keys map[string]json.RawMessage) {
	text, _ := json.Marshal(w.Workload) // All are plain data.
	switch w.kind {
	case container.Service:
		text, _ = json.Marshal(w.service)
	case container.Cron:
		text, _ = json.Marshal(w.cron)
	case container.Training:
		text, _ = json.Marshal(w.job)
	}
	_ = json.Unmarshal(text, &keys)
	return keys
}

// differingKeys names no value, since a variable's may be a password.
func differingKeys(a, b workload) []string {
	was, now := a.keys(), b.keys()
	both := maps.Clone(was)
	maps.Copy(both, now)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(both)), func(key string) bool { return bytes.Equal(was[key], now[key]) })
}
