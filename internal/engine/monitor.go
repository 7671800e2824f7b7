package engine

import (
	"context"
	"errors"
	"os"

	"yoq/internal/lock"
)

// MonitorProcess is the argv[0] of the process that probes a state directory's
// containers and looks after its apps. Its argument is that directory, and it
// inherits the claim.
const MonitorProcess = "yoq-monitor"

// ClaimMonitor takes the lock that says that there is a monitor.
func (e *Engine) ClaimMonitor() (*os.File, error) {
	table, n := e.Locks("monitor", "")
	return table.Try(n)
}

// Monitored reports whether a monitor runs, or is starting.
func (e *Engine) Monitored() bool {
	table, n := e.Locks("monitor", "")
	return table.Held(n)
}

// Monitor starts the monitor unless it runs, and has it look again at what is
// stored. It ends when that gives it nothing to do.
func (e *Engine) Monitor() error {
	defer e.Announce()
	return e.ensureMonitor()
}

func (e *Engine) ensureMonitor() error {
	claim, err := e.ClaimMonitor()
	if errors.Is(err, lock.ErrHeld) {
		return nil
	} else if err != nil {
		return err
	}
	defer claim.Close()
	return e.run.Background([]string{MonitorProcess, e.home}, nil, claim)
}

func (e *Engine) recoverMonitor(ctx context.Context) error {
	if needed, err := e.db.NeedsMonitor(ctx); err != nil || !needed {
		return err
	}
	return e.ensureMonitor()
}
