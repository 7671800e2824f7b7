package engine

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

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
