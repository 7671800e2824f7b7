package dev

import "time"

// evidence is what is known about whether a service made a change. inotify
// does not say who did, and nor does fanotify to an ordinary user.
type evidence int

const (
	ruledOut   evidence = iota // it did nothing of the kind at that moment
	absent                     // it was not seen to run
	unclear                    // it was busy anyway, or could not be observed
	coincident                 // it was still before, and stirred at that moment
	heldOpen                   // it has the file open for writing
)

// A sighting is one change, as far as blame goes.
type sighting struct {
	evidence evidence
	// round is higher after each action that such a change sets off.
	round int
	// delay is the time since the last of those actions began or ended.
	delay time.Duration
}

// A suspicion is the case for some changes being a service's own. No single
// coincidence decides it, since to lose a save is worse than to restart in vain.
type suspicion struct {
	seen  bool
	last  sighting // the first of the latest round
	score int
	own   bool
}

const (
	strike  = 3            // for a round that looks like an echo of the one before
	proof   = 2*strike + 1 // so the third in a row is not acted on
	trusted = -30 * strike // for having been changed by someone else

	// A change this soon after an action may be its echo.
	soon = 2 * time.Second
)

// step takes in a change, and says whether to act on it. It reads no clock and does no I/O.
func (s suspicion) step(now sighting) (next suspicion, act bool) {
	newRound := !s.seen || now.round != s.last.round
	switch now.evidence {
	case ruledOut:
		s.score = trusted
	case absent:
		s.score = min(s.score, 0)
	case unclear:
		if newRound && (!s.seen || now.delay < soon || onBeat(now.delay, s.last.delay)) {
			s.score += strike
		} else if newRound {
			s.score = max(min(s.score, 0)-5*strike, trusted)
		}
	case coincident:
		s.score = max(s.score, 0) + 1
		if newRound {
			s.score += strike - 1
		}
	case heldOpen:
		s.score = proof
	}
	if newRound {
		s.seen, s.last = true, now
	}
	s.own = s.own || s.score >= proof
	return s, !s.own || now.evidence <= absent
}

// onBeat reports whether two delays are more alike than a person's would be.
func onBeat(a, b time.Duration) bool { return (a - b).Abs() <= 250*time.Millisecond+a/20 }
