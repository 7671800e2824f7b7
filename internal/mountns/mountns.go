// Package mountns acts in a container's mount namespace, where what is mounted
// is unseen by the host and ends with the container.
package mountns

import (
	"os"

	"golang.org/x/sys/unix"

	"yoq/internal/thread"
)

// Do runs fn on a thread in the namespace ns, and at its root. Every path that
// fn uses is the namespace's, /proc included. Descriptors that it opens can be
// used from anywhere.
func Do(ns *os.File, fn func() error) error {
	return thread.Spare(func() error {
		// Only a thread with a root and working directory of its own may move.
		if err := unix.Unshare(unix.CLONE_FS); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNS); err != nil {
			return os.NewSyscallError("enter mount namespace", err)
		}
		return fn()
	})
}

// Unshare moves the thread, which must be a spare one, to a copy of its mount
// namespace. What is mounted there is seen only by the processes that it starts.
func Unshare() error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return os.NewSyscallError("unshare", err)
	}
	return os.NewSyscallError("stop mounts from propagating", unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""))
}
