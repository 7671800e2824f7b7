// Package bytelock gives processes any number of named locks in one empty file.
//
// Each lock is one byte of the file, held as an open file description lock. So
// taking one writes nothing and works on a full disk, two Files exclude each
// other even within a process, and the kernel frees a killed holder's locks.
package bytelock

import (
	"context"
	"errors"
	"io"
	"os"

	"golang.org/x/sys/unix"
)

// A Key names a lock. It must not be negative.
type Key int64

// A File holds locks until it is closed.
type File struct{ f *os.File }

// Open opens the lock file at path, creating it if need be.
func Open(path string) (*File, error) {
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return &File{os.NewFile(uintptr(fd), path)}, nil
}

// Close releases all locks.
func (f *File) Close() error {
	// Closing is not enough while a forked child still has the descriptor.
	_ = f.fcntl(unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
	return f.f.Close()
}

// Share waits until no other File holds k exclusively, and takes a share of it.
func (f *File) Share(k Key) error {
	return f.fcntl(unix.F_OFD_SETLKW, k.flock(unix.F_RDLCK))
}

// TryLock takes k exclusively, unless another File holds it.
func (f *File) TryLock(k Key) (bool, error) {
	err := f.fcntl(unix.F_OFD_SETLK, k.flock(unix.F_WRLCK))
	if errors.Is(err, unix.EAGAIN) {
		return false, nil
	}
	return err == nil, err
}

// Lock waits until it holds k exclusively. If ctx ends first the request stays
// queued in the kernel, and f must be closed to give up what it may yet get.
func (f *File) Lock(ctx context.Context, k Key) error {
	if ok, err := f.TryLock(k); ok || err != nil {
		return err
	}
	locked := make(chan error, 1)
	go func() { locked <- f.fcntl(unix.F_OFD_SETLKW, k.flock(unix.F_WRLCK)) }()
	select {
	case err := <-locked:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Unlock releases k.
func (f *File) Unlock(k Key) error {
	return f.fcntl(unix.F_OFD_SETLK, k.flock(unix.F_UNLCK))
}

// Held reports whether another File holds k, shared or not.
func (f *File) Held(k Key) (bool, error) {
	lock := k.flock(unix.F_WRLCK)
	err := f.fcntl(unix.F_OFD_GETLK, lock)
	return lock.Type != unix.F_UNLCK, err
}

func (k Key) flock(kind int16) *unix.Flock_t {
	return &unix.Flock_t{Type: kind, Whence: io.SeekStart, Start: int64(k), Len: 1}
}

func (f *File) fcntl(cmd int, lock *unix.Flock_t) error {
	conn, err := f.f.SyscallConn()
	if err != nil {
		return err
	}
	// Control keeps the descriptor open for a waiter that outlives Close.
	var lockErr error = unix.EINTR
	for err == nil && lockErr == unix.EINTR {
		err = conn.Control(func(fd uintptr) { lockErr = unix.FcntlFlock(fd, cmd, lock) })
	}
	if err == nil {
		err = lockErr
	}
	if err != nil {
		return &os.PathError{Op: "lock", Path: f.f.Name(), Err: err}
	}
	return nil
}
