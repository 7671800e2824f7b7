// Package rollout decides in what order a release's replicas start, replace
// their predecessors, and are taken back.
//
// It reads no clock and does no I/O. A [Rollout] is its own checkpoint: the
// work under way follows from its value, so whoever loads one carries on by
// doing that work again. The caller stores each new value before acting on it,
// and makes every task safe to repeat.
package rollout

import (
	"errors"
	"slices"
	"time"

	"yoq/manifest"
)

// Rollout is the progress of one release. It is stored as JSON.
type Rollout struct {
	Policy Policy `json:"policy"`
	// Targets come after those that they need.
	Targets []Target `json:"targets"`
	Control Control  `json:"control"`

	// The batch is the batched targets in [BatchStart, BatchEnd). Due, if set,
	// is when the next may begin.
	BatchStart int       `json:"batch_start"`
	BatchEnd   int       `json:"batch_end"`
	Due        time.Time `json:"due,omitzero"`

	RollingBack bool `json:"rolling_back,omitempty"`
	// Stuck says that something could not be taken back.
	Stuck bool `json:"stuck,omitempty"`
	// Outcome is decided before the clean-up, and Ended follows it.
	Outcome Status `json:"outcome,omitempty"`
	Ended   bool   `json:"ended,omitempty"`
}

// Policy is the one way in which a release's replicas are replaced.
type Policy struct {
	Strategy    manifest.Strategy `json:"strategy"`
	Parallelism int               `json:"parallelism"`
	Delay       time.Duration     `json:"delay_ns"`
	// Timeout is for those services that set one.
	Timeout  time.Duration `json:"timeout_ns"`
	RollBack bool          `json:"roll_back"`
}

// Merge returns the most careful of the services' policies.
func Merge(all []manifest.Rollout) Policy {
	p := Policy{Strategy: manifest.Rolling, Parallelism: 1, RollBack: len(all) > 0}
	for i, r := range all {
		if r.Strategy == manifest.BlueGreen || r.Strategy == manifest.Canary && p.Strategy == manifest.Rolling {
			p.Strategy = r.Strategy
		}
		if i == 0 || r.Parallelism < p.Parallelism {
			p.Parallelism = max(r.Parallelism, 1)
		}
		if r.HealthTimeout != nil {
			p.Timeout = max(p.Timeout, time.Duration(*r.HealthTimeout))
		}
		p.Delay = max(p.Delay, time.Duration(r.Delay))
		p.RollBack = p.RollBack && r.FailureAction == manifest.RollBack
	}
	return p
}

// Target is a replica to bring up, or a worker to run.
type Target struct {
	Kind    string `json:"kind"`
	Name    string `json:"name"`
	Replica int    `json:"replica"`
	Needs   []Need `json:"needs,omitempty"`

	// Batched is set if another version of its service has traffic. It then
	// waits for its batch, and gets none until it is switched to.
	Batched bool `json:"batched,omitempty"`
	// Exclusive is set if launching it stops the replica that it replaces.
	Exclusive bool `json:"exclusive,omitempty"`
	// Joins is for the caller: it is not batched, but joins replicas that have traffic.
	Joins bool `json:"joins,omitempty"`
	// These name containers, for the caller: the one that it replaces, or the
	// one that need only be started.
	Replaces string `json:"replaces,omitempty"`
	Keeps    string `json:"keeps,omitempty"`

	Phase   Phase   `json:"phase"`
	Failure Failure `json:"failure,omitzero"`
}

// Need holds a target back until those with another name are ready.
type Need struct {
	Name string `json:"name"`
	manifest.Dependency
}

// Phase is where a target stands. Those that end in -ing are tasks.
type Phase string

// The phases.
const (
	Pending    Phase = "pending"
	Launching  Phase = "launching"
	Checking   Phase = "checking" // for its readiness, or a worker's success
	Staged     Phase = "staged"   // ready, and with no traffic yet
	Switching  Phase = "switching"
	Ready      Phase = "ready"
	Undoing    Phase = "undoing"
	Failed     Phase = "failed"
	RolledBack Phase = "rolled_back"
	// Finishing is the clean-up after all targets.
	Finishing Phase = "finishing"
)

func (p Phase) in(phases ...Phase) bool { return slices.Contains(phases, p) }
func (p Phase) busy() bool              { return p.in(Launching, Checking, Switching, Undoing) }

// Failure says why a target failed.
type Failure struct {
	Reason Reason `json:"reason"`
	Detail string `json:"detail"`
}

func (f Failure) Error() string { return f.Detail }

// FailureOf takes an error that has no [Failure] in it for a failure to start. That of nil is zero.
func FailureOf(err error) Failure {
	failure, classified := errors.AsType[Failure](err)
	if err != nil && !classified {
		return Failure{Reason: StartFailed, Detail: err.Error()}
	}
	return failure
}

// Reason classifies a [Failure].
type Reason string

// The reasons.
const (
	PlacementFailed  Reason = "placement_failed"
	ReadinessTimeout Reason = "readiness_timeout"
	ReadinessFailed  Reason = "readiness_failed"
	StartFailed      Reason = "start_failed"
	ProcessFailed    Reason = "process_failed"
	ImagePullFailed  Reason = "image_pull_failed"
	Canceled         Reason = "canceled_by_operator"
)

// Control is what the operator last asked.
type Control string

// The controls. A failure that is not rolled back also leaves a rollout Paused.
const (
	Active          Control = "active"
	Paused          Control = "paused"
	CancelRequested Control = "cancel_requested"
)

// A Task is work for the caller. One that is no longer listed is to be abandoned,
// and must have returned before its target's next begins.
type Task struct {
	Target int // -1 for Finishing
	Phase  Phase
}

// Tasks lists the work that is to be under way.
func (r Rollout) Tasks() []Task {
	if r.Outcome != "" && !r.Ended {
		return []Task{{-1, Finishing}}
	}
	var tasks []Task
	for i, t := range r.Targets {
		if t.Phase.busy() {
			tasks = append(tasks, Task{i, t.Phase})
		}
	}
	return tasks
}
