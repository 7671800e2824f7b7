package app

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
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

func newRelease(record Record) Release {
	return Release{
		ID: engine.RandomHex(6), Created: time.Now(), Record: record,
		Status: rollout.Recorded, Rollout: rollout.Rollout{Control: rollout.Active},
	}
}

// step is for a release that has been planned.
func (r *Release) step(events ...rollout.Event) {
	for _, ev := range events {
		ev.At = time.Now()
		r.Rollout = r.Rollout.Step(ev)
	}
	r.Status = r.Rollout.Status()
}
