// Package training is the life of a training job, as a pure state machine, and what it keeps in its directories.
package training

import (
	"cmp"
	"fmt"
)

// State is a job's.
type State string

// The states.
const (
	Pending    State = "pending"
	Scheduling State = "scheduling"
	Running    State = "running"
	Paused     State = "paused"
	Completed  State = "completed"
	Failed     State = "failed"
	Stopped    State = "stopped"
)

// Active reports whether the ranks are to run.
func (s State) Active() bool { return s == Pending || s == Scheduling || s == Running }

// Progress is what changes of a job. It is stored as JSON.
type Progress struct {
	State State `json:"state"`
	Ranks int   `json:"ranks"`
	// Attempt counts the gangs that it has asked for, and Restarts those that followed a failure.
	Attempt  int `json:"attempt"`
	Restarts int `json:"restarts"`
	// Prepared is set once the preprocessing has succeeded.
	Prepared bool `json:"prepared,omitempty"`
	// Checkpoint is the latest that has been seen.
	Checkpoint string `json:"checkpoint,omitempty"`
	// Failure is the last, and Waiting why it is still pending.
	Failure string `json:"failure,omitempty"`
	Waiting string `json:"waiting,omitempty"`
	// Settled is set once an inactive job's ranks have ended.
	Settled bool `json:"settled,omitempty"`
}

// Message says why a job is as it is.
func (p Progress) Message() string { return cmp.Or(p.Waiting, p.Failure) }

// Enter changes the state. Each time that it becomes pending, a job gets new ranks.
func (p *Progress) Enter(s State) {
	p.State, p.Waiting, p.Settled = s, "", false
	if s == Pending {
		p.Attempt++
	}
}

// Fail starts a job afresh, unless it has had all its restarts.
func (p *Progress) Fail(cause string, restarts int) {
	p.Failure = cause
	if p.Restarts >= restarts {
		p.Enter(Failed)
		return
	}
	p.Restarts++
	p.Enter(Pending)
}

// Stop ends a job for good. One that has ended stays as it is.
func (p *Progress) Stop() error {
	if p.State.Active() || p.State == Paused {
		p.Enter(Stopped)
	}
	return nil
}

// Pause ends the ranks until [Progress.Resume].
func (p *Progress) Pause() error {
	if p.State != Running {
		return fmt.Errorf("the job is %s, and only one that is running can be paused", p.State)
	}
	p.Enter(Paused)
	return nil
}

// Resume undoes a pause.
func (p *Progress) Resume() error {
	if p.State != Paused {
		return fmt.Errorf("the job is %s, and only one that is paused can be resumed; `yoq train start` begins it again", p.State)
	}
	p.Enter(Pending)
	return nil
}

// Scale restarts a job with another number of ranks. One that is pending may be waiting for too many.
func (p *Progress) Scale(ranks int) error {
	if !p.State.Active() && p.State != Paused {
		return fmt.Errorf("the job is %s, and cannot be scaled; `yoq train start` begins it again", p.State)
	}
	p.Ranks = ranks
	p.Enter(Pending)
	return nil
}
