package image

import (
	"cmp"
	"errors"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A flusher makes an install's files durable by syncing the store's whole file
// system, which is far cheaper than an fsync for each of thousands of files. It
// starts early, so that the disk works while the processors decompress.
type flusher struct {
	// A descriptor reports each write error since it was opened, once. So the
	// early syncs and the last share one.
	dir     *os.File
	quit    func()
	stopped chan struct{}
	err     error // Of an early sync. Set before stopped is closed.
}

const flushInterval = 150 * time.Millisecond

func (s *Store) startFlusher() (*flusher, error) {
	dir, err := os.Open(s.dir)
	if err != nil {
		return nil, err
	}
	quit := make(chan struct{})
	f := &flusher{dir: dir, quit: sync.OnceFunc(func() { close(quit) }), stopped: make(chan struct{})}
	go func() {
		defer close(f.stopped)
		// Ever more rarely, to spare the rest of the machine during a long pull.
		for wait := flushInterval; f.err == nil; wait += wait / 4 {
			select {
			case <-quit:
				return
			case <-time.After(wait):
				f.err = f.sync()
			}
		}
	}()
	return f, nil
}

func (f *flusher) sync() error { return os.NewSyscallError("syncfs", unix.Syncfs(int(f.dir.Fd()))) }

// finish returns once all that was written is on disk.
func (f *flusher) finish() error {
	f.quit()
	err := f.sync()
	<-f.stopped
	return cmp.Or(f.err, err)
}

func (f *flusher) stop() {
	f.quit()
	<-f.stopped
	_ = f.dir.Close()
}

// syncAreas makes renames durable.
func (s *Store) syncAreas(areas ...area) error {
	for _, a := range areas {
		dir, err := os.Open(s.path(a, ""))
		if err != nil {
			return err
		}
		if err := errors.Join(dir.Sync(), dir.Close()); err != nil {
			return err
		}
	}
	return nil
}
