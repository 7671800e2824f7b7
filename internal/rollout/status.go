package rollout

// Status is where a release stands.
type Status string

// The statuses.
const (
	Recorded        Status = "pending"
	InProgress      Status = "in_progress"
	Completed       Status = "completed"
	PartiallyFailed Status = "partially_failed"
	NothingPlaced   Status = "failed"
	Undone          Status = "rolled_back"
	Superseded      Status = "superseded"
)

// Unfinished reports whether a release with this status has work left.
func (s Status) Unfinished() bool { return s == Recorded || s == InProgress }

// Status is for a rollout that has begun.
func (r Rollout) Status() Status {
	if r.Ended {
		return r.Outcome
	}
	return InProgress
}

// Progress counts targets. One that was rolled back is in no count.
type Progress struct {
	Completed int `json:"completed_targets"`
	Failed    int `json:"failed_targets"`
	Remaining int `json:"remaining_targets"`
}

// Progress counts r's targets.
func (r Rollout) Progress() (p Progress) {
	for _, t := range r.Targets {
		switch {
		case isReady(t):
			p.Completed++
		case hasFailed(t):
			p.Failed++
		case t.Phase != RolledBack:
			p.Remaining++
		}
	}
	return p
}

// State describes, for an operator, the rollout of a release with this status.
func (r Rollout) State(status Status) string {
	switch p := r.Progress(); {
	case status == InProgress && r.Control != Active, status == PartiallyFailed && p.Remaining > 0:
		return "blocked"
	case status == InProgress && p.Remaining < len(r.Targets):
		return "rolling"
	case status == InProgress:
		return "starting"
	case status == Completed:
		return "stable"
	case status == PartiallyFailed:
		return "degraded"
	}
	return string(status)
}

// TargetState describes one of r's targets for an operator.
func (r Rollout) TargetState(t Target) string {
	switch {
	case hasFailed(t):
		return string(Failed)
	case t.Phase.in(Pending, Staged) && r.Control != Active:
		return "blocked"
	case t.Phase.in(Pending, Ready, RolledBack):
		return string(t.Phase)
	}
	return "starting"
}

// Stage names what the rollout as a whole is doing.
func (r Rollout) Stage() string {
	switch {
	case r.Ended:
		return "ended"
	case r.Outcome != "":
		return "cleanup"
	case r.RollingBack:
		return "rollback"
	case !r.Due.IsZero():
		return "delay"
	}
	return "batch"
}
