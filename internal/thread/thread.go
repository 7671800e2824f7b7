// Package thread lends out threads that may be spoilt, as by a change of namespace.
package thread

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// Spare runs fn on a thread that is never used again.
func Spare(fn func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread() // Left locked, the thread ends with the goroutine.
		if unix.Gettid() != unix.Getpid() {
			done <- fn()
			return
		}
		// The main thread cannot end, and /proc/self shows its namespace.
		// Holding it sends the second try elsewhere.
		defer runtime.UnlockOSThread()
		done <- Spare(fn)
	}()
	return <-done
}
