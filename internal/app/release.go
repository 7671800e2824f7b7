package app

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"yoq/internal/container"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/manifest"
)

// Release is one apply of an app.
type Release struct {
	ID           string
	Created      time.Time
	Status       rollout.Status
	SupersededBy string
	Record
	Rollout rollout.Rollout
}

// Record is what a release asks for. It is stored as JSON.
type Record struct {
	Trigger Trigger `json:"trigger"`
	// Source is the release that a rollback repeats.
	Source   string            `json:"source,omitempty"`
	Snapshot manifest.Snapshot `json:"snapshot"`
	// Images pins each workload that is run to a manifest's digest.
	Images map[string]string `json:"images"`
	// Configs pins, by workload, those configs whose latest version is rolled out.
	Configs map[string]map[string]int `json:"configs,omitempty"`
	// Origins is [manifest.App.Origins].
	Origins map[string]map[string]string `json:"origins,omitempty"`
	// Identities gives every workload a certificate, and not only those with tls.peer.
	Identities bool `json:"identities,omitempty"`

	// Clustered is set if a cluster carries it out.
	Clustered bool `json:"clustered,omitempty"`

	// Scope names the workloads to act on. The others are left as they are.
	Scope []string `json:"scope"`
	// Asked are those of them that were named.
	Asked []string `json:"asked,omitempty"`
	Manner
}

// Manner adjusts how a release is carried out.
type Manner struct {
	// Recreate replaces even what is unchanged, and Keep not even what is changed.
	Recreate bool `json:"recreate,omitempty"`
	Keep     bool `json:"keep,omitempty"`
	// Quick waits neither between batches nor for clients.
	Quick bool `json:"quick,omitempty"`
	// Sensitive allows the mounts that `run --allow-sensitive-mount` does.
	Sensitive bool `json:"allow_sensitive,omitempty"`
}

// Trigger says what made a release.
type Trigger string

// The triggers.
const (
	Applied    Trigger = "apply"
	RolledBack Trigger = "rollback"
)

func hashOf[T manifest.Snapshot | container.Config](v T) string {
	text, _ := json.Marshal(v) // Both are plain data.
	return fmt.Sprintf("sha256:%x", sha256.Sum256(text))
}

// Hash identifies the release's snapshot.
func (r Record) Hash() string { return hashOf(r.Snapshot) }

// Digests lists the images that it has pinned, and those that its other workloads name by digest.
func (r Record) Digests() []string {
	all := slices.Collect(maps.Values(r.Images))
	for _, w := range workloadsOf(r.Snapshot) {
		if _, digest, pinned := strings.Cut(w.Image, "@"); pinned {
			all = append(all, digest)
		}
	}
	return all
}

// hasImage is false for a workload that was in no release's scope.
func (r Record) hasImage(w workload) bool { return r.Images[w.Name] != "" || container.IsPath(w.Image) }

// Err describes a release that has ended other than completed.
func (r Release) Err() error {
	var causes []string
	for _, t := range r.Rollout.Targets {
		if t.Failure.Reason != "" {
			causes = append(causes, t.Name+": "+t.Failure.Detail)
		}
	}
	cause := strings.Join(slices.Compact(causes), "; ")
	switch {
	case r.Status == rollout.Completed || r.Status.Unfinished():
		return nil
	case r.Status == rollout.Superseded && r.SupersededBy == "":
		return errors.New("the app was stopped meanwhile")
	case r.Status == rollout.Superseded:
		return fmt.Errorf("release %s has taken its place", r.SupersededBy)
	case r.Status == rollout.Undone:
		return fmt.Errorf("%s; the release was rolled back", cause)
	case cause == "":
		return errors.New("the rollout was cancelled")
	}
	return errors.New(cause)
}

// OnlyUnhealthy reports whether all of a release was started, and it failed
// only by replicas that are still running and may yet turn healthy.
func (r Release) OnlyUnhealthy() bool {
	return r.Rollout.Control == rollout.Paused && !slices.ContainsFunc(r.Rollout.Targets, func(t rollout.Target) bool {
		unhealthy := t.Failure.Reason == rollout.ReadinessFailed || t.Failure.Reason == rollout.ReadinessTimeout
		return t.Phase != rollout.Ready && (t.Batched || !unhealthy)
	})
}

func decodeRelease(row state.Release) (Release, error) {
	r := Release{ID: row.ID, Created: row.Created, Status: rollout.Status(row.Status), SupersededBy: row.SupersededBy}
	if err := errors.Join(json.Unmarshal(row.Record, &r.Record), json.Unmarshal(row.Checkpoint, &r.Rollout)); err != nil {
		return r, fmt.Errorf("read release %s: %w", row.ID, err)
	}
	return r, nil
}

func (m *Manager) releases(ctx context.Context, app string, status rollout.Status, limit int) ([]Release, error) {
	rows, err := m.db.Releases(ctx, app, string(status), limit)
	all := make([]Release, len(rows))
	for i := 0; i < len(rows) && err == nil; i++ {
		all[i], err = decodeRelease(rows[i])
	}
	return all, err
}

// Release returns the one of an app's releases whose id starts so.
func (m *Manager) Release(ctx context.Context, app, id string) (Release, error) {
	row, err := m.db.Release(ctx, app, id)
	if err != nil {
		return Release{}, err
	}
	return decodeRelease(row)
}

// Current returns an app's latest release, whatever became of it.
func (m *Manager) Current(ctx context.Context, app string) (Release, error) {
	latest, err := m.releases(ctx, app, "", 1)
	if err != nil || len(latest) > 0 {
		return append(latest, Release{})[0], err
	}
	return Release{}, fmt.Errorf("app %q %w; `yoq apps` lists them, and `yoq up` starts one", app, state.ErrNotFound)
}

// effective returns the release that says what an app is: the one that is
// serving or, until there is one, the current.
func (m *Manager) effective(ctx context.Context, app state.App) (Release, error) {
	if app.Serving != "" {
		return m.Release(ctx, app.Name, app.Serving)
	}
	return m.Current(ctx, app.Name)
}

func newRelease(record Record) Release {
	id := make([]byte, 6)
	_, _ = rand.Read(id) // It never fails.
	return Release{ID: hex.EncodeToString(id), Created: time.Now(), Status: rollout.Recorded, Record: record, Rollout: rollout.Rollout{Control: rollout.Active}}
}

func (r Release) progress() (state.Progress, error) {
	checkpoint, err := json.Marshal(r.Rollout)
	waiting := r.Rollout.Control == rollout.Paused && len(r.Rollout.Tasks()) == 0
	return state.Progress{Status: string(r.Status), Working: r.Status.Unfinished() && !waiting, Checkpoint: checkpoint}, err
}

func (m *Manager) store(ctx context.Context, r Release, change func(*state.App)) error {
	record, recordErr := json.Marshal(r.Record)
	progress, err := r.progress()
	if err := errors.Join(recordErr, err); err != nil {
		return err
	}
	defer m.site.Announce()
	return m.db.AddRelease(ctx, state.Release{ID: r.ID, App: r.Snapshot.App, Created: r.Created, Record: record, Progress: progress}, change)
}

// checkpoint brings r up to date with what is stored, changes it unless it has
// been superseded, and stores it.
func (m *Manager) checkpoint(ctx context.Context, r *Release, change func()) error {
	return m.db.UpdateRelease(ctx, r.ID, func(p *state.Progress) (err error) {
		r.Status, r.SupersededBy, r.Rollout = rollout.Status(p.Status), p.SupersededBy, rollout.Rollout{}
		if err := json.Unmarshal(p.Checkpoint, &r.Rollout); err != nil || r.Status == rollout.Superseded {
			return err
		}
		change()
		*p, err = r.progress()
		return err
	})
}

// step is for a release that has been planned.
func (r *Release) step(events ...rollout.Event) {
	for _, ev := range events {
		ev.At = time.Now()
		r.Rollout = r.Rollout.Step(ev)
	}
	r.Status = r.Rollout.Status()
}

// hold keeps what the current release and the last two completed ones need.
func (m *Manager) hold(ctx context.Context, current Release) error {
	completed, err := m.releases(ctx, current.Snapshot.App, rollout.Completed, 2)
	if err != nil {
		return err
	}
	if current.Rollout.Outcome == rollout.Completed && current.Status != rollout.Completed { // It is about to be one of the two.
		completed = completed[:min(len(completed), 1)]
	}
	var holds []state.Hold
	for _, r := range append([]Release{current}, completed...) {
		add := func(kind state.HoldKind, name string) {
			holds = append(holds, state.Hold{Kind: kind, Name: name, Release: r.ID})
		}
		for _, digest := range r.Images {
			add(state.HeldImage, digest)
		}
		for _, v := range r.Snapshot.Volumes {
			add(state.HeldVolume, volumeName(r.Snapshot.App, v))
		}
		for _, w := range workloadsOf(r.Snapshot) {
			for _, use := range w.Secrets {
				add(state.HeldSecret, secretName(r.Snapshot, use.Name))
			}
			for _, name := range dnsSecrets(w.service) {
				add(state.HeldSecret, secretName(r.Snapshot, name))
			}
			for _, use := range w.Configs {
				add(state.HeldConfig, r.configOf(w.Name, use).String())
			}
		}
	}
	return m.db.SetHolds(ctx, current.Snapshot.App, holds)
}
