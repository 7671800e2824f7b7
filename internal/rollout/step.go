package rollout

import (
	"cmp"
	"slices"
	"time"

	"yoq/manifest"
)

// Event is something that has happened. With only a time, it is a tick.
type Event struct {
	At time.Time
	// Done has returned, with Failure if it failed. A failure in the phase
	// [Ready] says that a target has broken since it was switched to.
	Done    Task
	Failure Failure
	Control Control
	// Lost lists targets that have gone through no fault of theirs, as in a
	// reboot. They begin again. No task of theirs may be running.
	Lost []int
}

// Step returns the rollout as it is after ev.
func (r Rollout) Step(ev Event) Rollout {
	r.Targets = slices.Clone(r.Targets)
	if ev.Control != "" {
		r.control(ev.Control)
	}
	if ev.Done.Phase == Finishing {
		r.Ended = r.Outcome != ""
	}
	if r.Outcome != "" {
		return r
	}
	for _, i := range ev.Lost {
		if t := &r.Targets[i]; !r.RollingBack && r.Control != CancelRequested && !hasFailed(*t) && t.Phase != Undoing {
			t.Phase = Pending
		}
	}
	if i := ev.Done.Target; ev.Done.Phase != "" && i >= 0 && r.Targets[i].Phase == ev.Done.Phase {
		r.complete(&r.Targets[i], ev.Failure)
	}
	switch {
	case r.RollingBack:
		r.rollBack()
	case r.Control == CancelRequested:
		r.cancel()
	default:
		r.proceed(ev.At)
	}
	r.decide()
	return r
}

// Controllable reports whether the operator still has a say.
func (r Rollout) Controllable() bool {
	return r.Control != CancelRequested && !r.RollingBack && (r.Outcome == "" || r.Control == Paused)
}

// control retries what has failed when a rollout is resumed.
func (r *Rollout) control(to Control) {
	if !r.Controllable() {
		return
	}
	if resumed := r.Control == Paused && to == Active; resumed {
		r.Outcome, r.Ended, r.Stuck = "", false, false
		for i := range r.Targets {
			if t := &r.Targets[i]; t.Phase == Failed {
				t.Phase, t.Failure = Pending, Failure{}
			}
		}
	}
	r.Control = to
}

func (r *Rollout) complete(t *Target, failure Failure) {
	failed := failure.Reason != ""
	switch {
	case t.Phase == Undoing:
		if failed {
			r.Stuck, t.Failure = true, cmp.Or(t.Failure, failure)
		}
		switch {
		case t.Failure.Reason != "":
			t.Phase = Failed
		case r.RollingBack:
			t.Phase = RolledBack
		default:
			t.Phase = Pending
		}
	case failed:
		t.Phase, t.Failure = Undoing, failure
		r.RollingBack = r.RollingBack || r.Policy.RollBack
	case t.Phase == Launching:
		t.Phase = Checking
	case t.Phase == Checking && t.Batched:
		t.Phase = Staged
	default:
		t.Phase = Ready
	}
}

func (r *Rollout) has(matches func(Target) bool) bool { return slices.ContainsFunc(r.Targets, matches) }

func hasFailed(t Target) bool  { return t.Failure.Reason != "" }
func isBusy(t Target) bool     { return t.Phase.busy() }
func isReady(t Target) bool    { return t.Phase == Ready }
func isUnproven(t Target) bool { return t.Phase.in(Launching, Checking, Staged) }

func (r *Rollout) cancel() {
	for i, t := range r.Targets {
		if isUnproven(t) {
			r.Targets[i].Phase, r.Targets[i].Failure = Undoing, Failure{Canceled, "the rollout was cancelled"}
		}
	}
}

// rollBack takes back those with traffic one at a time, dependents first.
func (r *Rollout) rollBack() {
	for i, t := range r.Targets {
		if isUnproven(t) {
			r.Targets[i].Phase = Undoing
		}
	}
	if r.has(isBusy) {
		return
	}
	for i, t := range slices.Backward(r.Targets) {
		if isReady(t) {
			r.Targets[i].Phase = Undoing
			return
		}
	}
}

// proceed lets a failure stop the batches. What takes nothing out of traffic,
// and does not need what failed, still starts.
func (r *Rollout) proceed(now time.Time) {
	failed, paused := r.has(hasFailed), r.Control == Paused
	if !failed && !paused {
		r.nextBatch(now)
	}
	together := r.Policy.Strategy == manifest.BlueGreen
	allStaged := !r.has(func(t Target) bool { return !t.Phase.in(Staged, Switching, Ready) })
	for i, t := range r.Targets {
		switch held := together && t.Batched && !t.Exclusive; {
		case held && failed && isUnproven(t):
			r.Targets[i].Phase = Undoing
		case t.Phase == Staged && (!held || allStaged && !paused):
			r.Targets[i].Phase = Switching
		}
	}
	if paused {
		return
	}
	standings := r.standings()
	for i, t := range r.Targets {
		admitted := !t.Batched || i < r.BatchEnd && !failed
		if t.Phase == Pending && admitted && !slices.ContainsFunc(t.Needs, standings.lack) {
			r.Targets[i].Phase = Launching
		}
	}
}

func (r *Rollout) nextBatch(now time.Time) {
	unfinished := func(t Target) bool { return t.Batched && !isReady(t) }
	if slices.ContainsFunc(r.Targets[:r.BatchEnd], unfinished) || !slices.ContainsFunc(r.Targets[r.BatchEnd:], unfinished) {
		return
	}
	if r.BatchEnd > 0 && r.Policy.Delay > 0 && r.Due.IsZero() {
		r.Due = now.Add(r.Policy.Delay)
	}
	if now.Before(r.Due) {
		return
	}
	size := r.Policy.Parallelism
	switch {
	case r.Policy.Strategy == manifest.BlueGreen:
		size = len(r.Targets)
	case r.Policy.Strategy == manifest.Canary && r.BatchEnd == 0:
		size = 1
	}
	r.BatchStart, r.Due = r.BatchEnd, time.Time{}
	for ; size > 0 && r.BatchEnd < len(r.Targets); r.BatchEnd++ {
		if r.Targets[r.BatchEnd].Batched {
			size--
		}
	}
}

// A standing says what some target of a name has yet to do.
type standing struct{ unstarted, unready, unsettled bool }

type standings map[string]standing

func (r *Rollout) standings() standings {
	all := standings{}
	for _, t := range r.Targets {
		s, ready := all[t.Name], t.Phase.in(Staged, Switching, Ready)
		s.unstarted = s.unstarted || !ready && t.Phase != Checking
		s.unready = s.unready || !ready
		s.unsettled = s.unsettled || !ready && t.Phase != Failed
		all[t.Name] = s
	}
	return all
}

func (all standings) lack(n Need) bool {
	s := all[n.Name]
	return s.unready && (s.unstarted || !n.StartOnly) && (s.unsettled || !n.Optional)
}

func (r *Rollout) decide() {
	switch {
	case r.has(isBusy):
	case !r.has(func(t Target) bool { return !isReady(t) }):
		r.Outcome, r.Control = Completed, Active
	case r.RollingBack && !r.Stuck:
		r.Outcome = Undone
	case r.RollingBack:
		r.Outcome = PartiallyFailed
	case r.has(hasFailed) || r.Control == CancelRequested:
		r.Outcome = NothingPlaced
		if r.has(isReady) {
			r.Outcome = PartiallyFailed
		}
		if r.Control == Active {
			r.Control = Paused
		}
	}
	if r.Outcome != "" {
		r.Due = time.Time{}
	}
}
