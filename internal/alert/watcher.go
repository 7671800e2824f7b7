package alert

import (
	"context"
	"fmt"
	"time"
)

// A Watcher does the I/O for one service's alerts.
type Watcher struct {
	Config
	// Measure returns what has happened since it was last called.
	Measure func(context.Context) Readings
	Save    func(Ledger)
	Warn    func(message string)
	// FirstRetry is the pause after a delivery's first failure. Each later one
	// is twice as long.
	FirstRetry time.Duration
}

// grace lets a request on the wire be answered, so that the next watcher does not repeat it.
const grace = time.Second

// Run carries on from l until ctx ends or, if there are no thresholds, until
// the outbox is empty. A slow webhook delays no check.
func (w Watcher) Run(ctx context.Context, l Ledger) {
	var due <-chan time.Time
	if len(w.Thresholds) > 0 {
		w.Measure(ctx) // This opens the first window.
		due = time.After(w.Interval)
	}
	var outcome <-chan error
	for l = l.Retire(w.Config); ; {
		w.Save(l)
		if due == nil && len(l.Outbox) == 0 {
			return
		}
		if outcome == nil && len(l.Outbox) > 0 && ctx.Err() == nil {
			outcome = w.attempt(ctx, l.Outbox[0])
		}
		select {
		case <-due:
			if readings := w.Measure(ctx); ctx.Err() == nil {
				l, due = l.Check(w.Config, readings, time.Now()), time.After(w.Interval)
			}
		case err := <-outcome:
			outcome = nil
			if err == nil || ctx.Err() == nil {
				l = w.settle(l, err)
			}
		case <-ctx.Done():
			if outcome != nil && <-outcome == nil {
				w.Save(w.settle(l, nil))
			}
			return
		}
	}
}

func (w Watcher) attempt(ctx context.Context, d Delivery) <-chan error {
	outcome := make(chan error, 1)
	go func() {
		if d.Failures > 0 {
			select {
			case <-time.After(w.FirstRetry << (d.Failures - 1)):
			case <-ctx.Done():
				outcome <- ctx.Err()
				return
			}
		}
		lingering, cancel := context.WithCancel(context.WithoutCancel(ctx))
		defer cancel()
		defer context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })()
		outcome <- d.send(lingering)
	}()
	return outcome
}

func (w Watcher) settle(l Ledger, failure error) Ledger {
	d := l.Outbox[0]
	l, again := l.Attempted(transient(failure))
	if failure != nil && (!again || d.Failures == 0) {
		verdict := "giving up"
		if again {
			verdict = "trying again"
		}
		w.Warn(fmt.Sprintf("tell the webhook of %s/%s that %s is %s: %v; %s", w.App, w.Service, d.Notice.Metric, d.Notice.State, failure, verdict))
	}
	return l
}
