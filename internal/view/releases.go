package view

import (
	"encoding/json"
	"errors"
	"maps"

	"yoq/internal/app"
	"yoq/internal/rollout"
	"yoq/internal/training"
)

// Target is a replica or a worker in a rollout.
type Target struct {
	Kind    string          `json:"workload_kind"`
	Name    string          `json:"workload_name"`
	Replica int             `json:"replica"`
	State   string          `json:"state,omitempty"`
	Reason  *rollout.Reason `json:"reason"`
	Detail  string          `json:"detail,omitempty"`
}

// Checkpoint says where a rollout stands.
type Checkpoint struct {
	rollout.Progress
	Engine     string          `json:"engine"`
	Phase      string          `json:"phase"`
	BatchStart int             `json:"batch_start"`
	BatchEnd   int             `json:"batch_end"`
	Total      int             `json:"total_targets"`
	Control    rollout.Control `json:"control_state"`
}

// Core is what every description of a release has.
type Core struct {
	rollout.Progress
	Trigger      app.Trigger     `json:"trigger"`
	Status       rollout.Status  `json:"status"`
	State        string          `json:"rollout_state"`
	Control      rollout.Control `json:"rollout_control_state"`
	Hash         string          `json:"manifest_hash"`
	Created      int64           `json:"created_at"`
	Source       *string         `json:"source_release_id"`
	ResumedFrom  *string         `json:"resumed_from_release_id"` // A release is resumed in place, so always null.
	SupersededBy *string         `json:"superseded_by_release_id"`
	Message      *string         `json:"message"`
	Failures     []Target        `json:"failure_details"`
	Targets      []Target        `json:"rollout_targets"`
	Checkpoint   *Checkpoint     `json:"rollout_checkpoint"`
}

// Rollout is the part of [Core] that is about the rollout.
type Rollout struct {
	rollout.Progress
	State        string          `json:"state"`
	Control      rollout.Control `json:"control_state"`
	ResumedFrom  *string         `json:"resumed_from_release_id"`
	SupersededBy *string         `json:"superseded_by_release_id"`
	Failures     []Target        `json:"failure_details"`
	Targets      []Target        `json:"targets"`
	Checkpoint   *Checkpoint     `json:"checkpoint"`
}

// Release is a release's JSON form.
type Release struct {
	ID string `json:"id"`
	Core
	Rollout Rollout `json:"rollout"`
	// Images are the digests that it pins, by workload.
	Images map[string]string `json:"images"`
}

func newRelease(r app.Release) Release {
	state := r.Rollout
	c := Core{
		Progress: state.Progress(), Trigger: r.Trigger, Status: r.Status, State: state.State(r.Status), Control: state.Control,
		Hash: r.Hash(), Created: r.Created.Unix(), Source: orNil(r.Source), SupersededBy: orNil(r.SupersededBy), Targets: []Target{},
	}
	if err := r.Err(); err != nil {
		c.Message = new(err.Error())
	}
	for _, t := range state.Targets {
		target := Target{t.Kind, t.Name, t.Replica, "", orNil(t.Failure.Reason), t.Failure.Detail}
		if target.Reason != nil {
			c.Failures = append(c.Failures, target)
		}
		target.State = state.TargetState(t)
		c.Targets = append(c.Targets, target)
	}
	if r.Status != rollout.Recorded {
		site := "local"
		if r.Clustered {
			site = "cluster"
		}
		c.Checkpoint = &Checkpoint{c.Progress, site, state.Stage(), state.BatchStart, state.BatchEnd, len(state.Targets), c.Control}
	}
	return Release{r.ID, c, Rollout{c.Progress, c.State, c.Control, c.ResumedFrom, c.SupersededBy, c.Failures, c.Targets, c.Checkpoint}, r.Images}
}

// Workloads counts those of a snapshot.
type Workloads struct {
	Services     int `json:"services"`
	Workers      int `json:"workers"`
	Crons        int `json:"crons"`
	TrainingJobs int `json:"training_jobs"`
}

// Counts is [Workloads] with flat keys.
type Counts struct {
	Services     int `json:"service_count"`
	Workers      int `json:"worker_count"`
	Crons        int `json:"cron_count"`
	TrainingJobs int `json:"training_job_count"`
}

func workloadsOf(r app.Release) Workloads {
	return Workloads{len(r.Snapshot.Services), len(r.Snapshot.Workers), len(r.Snapshot.Crons), len(r.Snapshot.TrainingJobs)}
}

// Report is the outcome of an apply.
type Report struct {
	App       string `json:"app_name"`
	ReleaseID string `json:"release_id"`
	Placed    int    `json:"placed"`
	Failed    int    `json:"failed"`
	Core
	Counts
	Rollout Rollout `json:"rollout"`
}

// NewReport returns the JSON form of a release that has just been carried out.
func NewReport(r app.Release) Report {
	v := newRelease(r)
	return Report{r.Snapshot.App, r.ID, v.Completed, v.Failed, v.Core, Counts(workloadsOf(r)), v.Rollout}
}

// Training counts an app's jobs that have been started.
type Training struct {
	Active int `json:"active"`
	Paused int `json:"paused"`
	Failed int `json:"failed"`
}

// AppStatus is an app, by its current release.
type AppStatus struct {
	App       string `json:"app_name"`
	ReleaseID string `json:"release_id"`
	// Enabled is false after `down`.
	Enabled bool `json:"enabled"`
	Core
	Counts
	ActiveJobs int       `json:"active_training_jobs"`
	PausedJobs int       `json:"paused_training_jobs"`
	FailedJobs int       `json:"failed_training_jobs"`
	Rollout    Rollout   `json:"rollout"`
	Current    Release   `json:"current_release"`
	Previous   *Release  `json:"previous_successful_release"`
	Workloads  Workloads `json:"workloads"`
	Training   Training  `json:"training_runtime"`
}

// NewAppStatus returns an app's JSON form.
func NewAppStatus(s app.Summary) AppStatus {
	current, workloads := newRelease(s.Current), workloadsOf(s.Current)
	v := AppStatus{
		App: s.Name, ReleaseID: current.ID, Enabled: s.Enabled, Core: current.Core, Counts: Counts(workloads),
		Rollout: current.Rollout, Current: current, Workloads: workloads,
	}
	for _, j := range s.Jobs {
		switch {
		case j.State.Active():
			v.ActiveJobs++
		case j.State == training.Paused:
			v.PausedJobs++
		case j.State == training.Failed:
			v.FailedJobs++
		}
	}
	v.Training = Training{v.ActiveJobs, v.PausedJobs, v.FailedJobs}
	if s.Previous != nil {
		v.Previous = new(newRelease(*s.Previous))
	}
	return v
}

// Report returns the outcome of the current release.
func (s AppStatus) Report() Report {
	return Report{s.App, s.ReleaseID, s.Completed, s.Failed, s.Core, s.Counts, s.Rollout}
}

// MarshalJSON adds the previous successful release's keys, flat and with a prefix.
func (s AppStatus) MarshalJSON() ([]byte, error) {
	type nested AppStatus
	var previous struct {
		ID string `json:"release_id"`
		Core
	}
	if s.Previous != nil {
		previous.ID, previous.Core = s.Previous.ID, s.Previous.Core
	}
	own, ownErr := keysOf(nested(s))
	flat, err := keysOf(previous)
	if err := errors.Join(ownErr, err); err != nil {
		return nil, err
	}
	all := maps.Clone(own)
	for key, value := range flat {
		if s.Previous == nil {
			value = nil
		}
		all["previous_successful_"+key] = value
	}
	return json.Marshal(all)
}

func keysOf[T any](v T) (keys map[string]json.RawMessage, err error) {
	text, err := json.Marshal(v)
	if err == nil {
		err = json.Unmarshal(text, &keys)
	}
	return keys, err
}

// HistoryEntry is a release in a history.
type HistoryEntry struct {
	App     string  `json:"app"`
	Service *string `json:"service"`
	Release
	Counts
	Workloads  Workloads `json:"workloads"`
	IsCurrent  bool      `json:"is_current"`
	IsPrevious bool      `json:"is_previous_successful"`
	Nested     struct {
		Release
		Current  bool `json:"current"`
		Previous bool `json:"previous_successful"`
	} `json:"release"`
}

// NewHistory returns the JSON form of an app's releases, or of those that changed one service.
func NewHistory(s app.Summary, service string, releases []app.Release) []HistoryEntry {
	return Map(releases, func(r app.Release) HistoryEntry {
		e := HistoryEntry{App: s.Name, Service: orNil(service), Release: newRelease(r), Workloads: workloadsOf(r)}
		e.Counts = Counts(e.Workloads)
		e.IsCurrent = r.ID == s.Current.ID
		e.IsPrevious = s.Previous != nil && r.ID == s.Previous.ID
		e.Nested.Release, e.Nested.Current, e.Nested.Previous = e.Release, e.IsCurrent, e.IsPrevious
		return e
	})
}
