package build

import "time"

// EventKind says what happened.
type EventKind int

// A step is Started, may have Missed the cache and write Output, and ends as
// Done, Cached or Failed. A Warning belongs to no step.
const (
	Started EventKind = iota
	Missed
	Output
	Done
	Cached
	Failed
	Warning
)

// Event is one piece of a build's progress.
type Event struct {
	Kind EventKind
	// Step numbers the steps as they start, from 1.
	Step int
	// Text is the step's title, the reason for a miss, a line of output or a warning.
	Text string
	// Elapsed is the time since the step started.
	Elapsed time.Duration
}

// step is one reported piece of work.
type step struct {
	*builder
	number  int
	started time.Time
	cached  bool
	// identity finds the same instruction in an earlier build, to explain a miss.
	identity string
}

func (b *builder) report(event Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.Progress != nil {
		b.Progress(event)
	}
}

func (b *builder) warn(text string) { b.report(Event{Kind: Warning, Text: text}) }

func (b *builder) warnOnce(text string) {
	if _, warned := b.warned.LoadOrStore(text, true); !warned {
		b.warn(text)
	}
}

func (s *step) tell(kind EventKind, text string) {
	s.report(Event{kind, s.number, text, time.Since(s.started)})
}

func (b *builder) step(identity, title string, work func(*step) error) error {
	s := &step{builder: b, number: int(b.steps.Add(1)), started: time.Now(), identity: identity}
	s.tell(Started, title)
	err := work(s)
	switch {
	case err != nil:
		s.tell(Failed, "")
	case s.cached:
		s.tell(Cached, "")
	default:
		s.tell(Done, "")
	}
	return err
}
