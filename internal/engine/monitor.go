package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/lock"
	"yoq/internal/state"
)

// MonitorProcess is the argv[0] of the process that probes a state directory's
// containers and looks after its apps. Its argument is that directory, and it
// inherits the claim.
const MonitorProcess = "yoq-monitor"

// DB is for the layers above, which keep their own tables in it.
func (e *Engine) DB() *state.DB { return e.db }

// Locks returns the table of locks, and the number in it of one for this state directory.
func (e *Engine) Locks(kind, name string) (lock.Table, int64) {
	return e.run.Locks(), lock.Number(kind, e.home+"\x00"+name)
}

// StateFile names a file in the state directory.
func (e *Engine) StateFile(name string) string { return filepath.Join(e.home, name) }

// RuntimeFile names a file in the runtime directory that is this state directory's own.
func (e *Engine) RuntimeFile(kind string) string {
	return filepath.Join(string(e.run), fmt.Sprintf("%s.%x", kind, lock.Number(kind, e.home)))
}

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

// Announce tells those in [Engine.Until] that an app or one of its containers has changed.
func (e *Engine) Announce() {
	if bell, err := os.OpenFile(e.run.Bell(), os.O_WRONLY, 0); err == nil { // or nobody has ever listened
		_ = bell.Close()
	}
}

// recheck covers a process that is killed between a change and its announcement.
const recheck = 5 * time.Second

// Until calls done now and after each announcement, until it reports true or fails.
func (e *Engine) Until(ctx context.Context, done func() (bool, error)) error {
	if ok, err := done(); ok || err != nil {
		return err
	}
	if err := unix.Mknod(e.run.Bell(), unix.S_IFREG|0o600, 0); err != nil && err != unix.EEXIST {
		return &os.PathError{Op: "create", Path: e.run.Bell(), Err: err}
	}
	bell, err := watchPath(e.run.Bell(), unix.IN_CLOSE_WRITE)
	if err != nil {
		return err
	}
	defer bell.close()
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-bell.events:
		case <-time.After(recheck):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
