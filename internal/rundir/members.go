package rundir

import (
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Enlist shows, for as long as this process lives, that it is in the user's
// namespace. If the keeper is killed, the next must join that one: the
// containers that we go on to start could not be managed from another.
func (d Dir) Enlist() error {
	// A classic record lock, because the kernel then tells who holds it.
	fd, err := unix.Open(d.join("members"), unix.O_RDONLY|unix.O_CREAT|unix.O_CLOEXEC, 0o600)
	if err == nil {
		err = unix.FcntlFlock(uintptr(fd), unix.F_SETLK, &unix.Flock_t{Type: unix.F_RDLCK})
	}
	if err != nil {
		return &fs.PathError{Op: "lock", Path: d.join("members"), Err: err}
	}
	return nil
}

// Member returns the PID of a process that has enlisted, or 0. The caller must
// not be one, as closing the file would drop its lock.
func (d Dir) Member() int {
	f, err := os.Open(d.join("members"))
	if err != nil {
		return 0
	}
	defer f.Close()
	holder := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(f.Fd(), unix.F_GETLK, &holder) != nil || holder.Type == unix.F_UNLCK {
		return 0
	}
	return int(holder.Pid)
}
