// Package lock orders processes with locks that the kernel drops when their
// holder dies, so that none is ever stale. Closing the file releases a lock.
package lock

import (
	"errors"
	"hash/fnv"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// ErrHeld reports that someone else has the lock.
var ErrHeld = errors.New("locked by another process")

// Dir waits for the lock on a directory. A child that inherits the file
// shares the lock.
func Dir(path string) (*os.File, error) {
	return take(path, os.O_RDONLY|unix.O_DIRECTORY, func(fd int) error { return unix.Flock(fd, unix.LOCK_EX) })
}

// DirHeld reports whether someone has the lock on a directory.
func DirHeld(path string) bool {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return errors.Is(unix.Flock(fd, unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// AwaitRelease waits until nobody has the lock on an open directory.
func AwaitRelease(dir *os.File) error {
	for {
		if err := unix.Flock(int(dir.Fd()), unix.LOCK_SH); !errors.Is(err, unix.EINTR) {
			return errors.Join(err, unix.Flock(int(dir.Fd()), unix.LOCK_UN))
		}
	}
}

// Table is a file that holds one lock for each number. No lock has to be made
// or removed, so there is no race between removing one and taking it.
type Table string

// Number picks the lock for a name. Two names share one only by a 62-bit coincidence.
func Number(kind, name string) int64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(kind + "\x00" + name))
	return int64(h.Sum64() >> 2)
}

// Take waits for lock n.
func (t Table) Take(n int64) (*os.File, error) { return t.set(n, unix.F_OFD_SETLKW, unix.F_WRLCK) }

// Share waits for lock n, which others may share but not take.
func (t Table) Share(n int64) (*os.File, error) { return t.set(n, unix.F_OFD_SETLKW, unix.F_RDLCK) }

// Try takes lock n, or returns [ErrHeld].
func (t Table) Try(n int64) (*os.File, error) { return t.set(n, unix.F_OFD_SETLK, unix.F_WRLCK) }

// Held reports whether someone has lock n, and gets in nobody's way.
func (t Table) Held(n int64) bool {
	query := unix.Flock_t{Type: unix.F_WRLCK, Start: n, Len: 1}
	f, err := take(string(t), os.O_RDWR, func(fd int) error { return unix.FcntlFlock(uintptr(fd), unix.F_OFD_GETLK, &query) })
	if err != nil {
		return false
	}
	defer f.Close()
	return query.Type != unix.F_UNLCK
}

func (t Table) set(n int64, command int, kind int16) (*os.File, error) {
	return take(string(t), os.O_RDWR|os.O_CREATE, func(fd int) error {
		return unix.FcntlFlock(uintptr(fd), command, &unix.Flock_t{Type: kind, Start: n, Len: 1})
	})
}

func take(path string, flags int, acquire func(fd int) error) (*os.File, error) {
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	for err = acquire(fd); errors.Is(err, unix.EINTR); {
		err = acquire(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
		if errors.Is(err, unix.EAGAIN) {
			return nil, ErrHeld
		}
		return nil, &fs.PathError{Op: "lock", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}
