// Package alert judges a service's readings against thresholds, and tells a
// webhook once when one fires and once when it resolves.
//
// [State] and [Ledger] read no clock and do no I/O. A notice enters the ledger
// in the same step as the change that it tells of, and leaves once it has been
// delivered. So a [Watcher] that starts from a stored ledger loses none, and
// repeats one only if its predecessor was killed in the middle of sending it.
package alert

// Phase is where an alert stands.
type Phase string

// The phases. An alert that has resolved is OK again.
const (
	OK       Phase = ""
	Pending  Phase = "pending"
	Firing   Phase = "firing"
	Resolved Phase = "resolved"
)

const (
	// breachesToFire is how many readings in a row must reach the threshold.
	breachesToFire = 3
	// blanksToResolve is how many checks in a row must find nothing to read.
	// Fewer change nothing, so that sparse traffic can raise an alert.
	blanksToResolve = 3
)

// State is what the checks of one metric have shown.
type State struct {
	Phase    Phase `json:"phase"`
	Breaches int   `json:"breaches"`
	Blanks   int   `json:"blanks,omitempty"`
}

// Step returns the state after a check, whose reading is nil if there was
// nothing to measure, and [Firing] or [Resolved] if that is news.
func (s State) Step(threshold float64, reading *float64) (next State, news Phase) {
	switch {
	case reading == nil && s.Phase != OK && s.Blanks+1 < blanksToResolve:
		s.Blanks++
		return s, ""
	case reading == nil || *reading < threshold:
		if s.Phase == Firing {
			news = Resolved
		}
		return State{}, news
	case s.Breaches+1 < breachesToFire:
		return State{Phase: Pending, Breaches: s.Breaches + 1}, ""
	case s.Phase != Firing:
		news = Firing
	}
	return State{Phase: Firing, Breaches: breachesToFire}, news
}
