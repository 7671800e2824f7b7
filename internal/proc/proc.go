// Package proc decides whether a process is alive, for all of yoq.
//
// A process is named by its PID, start time and boot, so a reused PID is a
// different process and is never signalled. A zombie is dead.
package proc

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// ErrDead reports that a process has ended.
var ErrDead = errors.New("the process has ended")

// Identity names one process for all time.
type Identity struct {
	PID   int    `json:"pid"`
	Start uint64 `json:"start"` // clock ticks after boot
	Boot  string `json:"boot"`
}

var bootID = sync.OnceValues(func() (string, error) {
	id, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return string(bytes.TrimSpace(id)), err
})

// Identify names the process that has pid now.
func Identify(pid int) (Identity, error) {
	boot, err := bootID()
	if err != nil {
		return Identity{}, err
	}
	stat, err := ReadStat(pid)
	return Identity{PID: pid, Start: stat.Start, Boot: boot}, err
}

// Open returns a handle on the process, or [ErrDead].
func (id Identity) Open() (*Handle, error) {
	if id.PID <= 0 {
		return nil, ErrDead
	}
	fd, err := unix.PidfdOpen(id.PID, unix.PIDFD_NONBLOCK)
	// EINVAL and ENOENT: the number now belongs to a thread.
	if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOENT) {
		return nil, ErrDead
	}
	if err != nil {
		return nil, fmt.Errorf("open process %d: %w", id.PID, err)
	}
	h := &Handle{File: os.NewFile(uintptr(fd), "pidfd"), pid: id.PID}

	// Compared after the open, so that a match is about the pidfd's process.
	now, err := Identify(id.PID)
	if err == nil && (now != id || ended(uintptr(fd))) {
		err = ErrDead
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// Alive reports whether the process runs. If that cannot be found out the
// answer is yes, since callers destroy what belongs to the dead.
func (id Identity) Alive() bool {
	h, err := id.Open()
	if err == nil {
		_ = h.Close()
	}
	return !errors.Is(err, ErrDead)
}

// End sends sig and waits for the process to end. It is no error if it has already.
func (id Identity) End(ctx context.Context, sig unix.Signal) error {
	h, err := id.Open()
	if err == nil {
		defer h.Close()
		err = h.Signal(sig)
	}
	switch {
	case errors.Is(err, ErrDead):
		return nil
	case err != nil:
		return err
	}
	return h.Wait(ctx)
}

// Handle is a pidfd.
type Handle struct {
	*os.File
	pid int
}

// PID returns the number that the process had when it was opened.
func (h *Handle) PID() int { return h.pid }

func ended(pidfd uintptr) bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}

// Signal sends sig, or returns [ErrDead].
func (h *Handle) Signal(sig unix.Signal) error {
	conn, err := h.SyscallConn()
	if err != nil {
		return err
	}
	var sendErr error
	err = conn.Control(func(fd uintptr) { sendErr = unix.PidfdSendSignal(int(fd), sig, nil, 0) })
	if errors.Is(sendErr, unix.ESRCH) {
		return ErrDead
	}
	return errors.Join(err, sendErr)
}

// Wait returns once the process has ended. If ctx ends first, the handle is closed.
func (h *Handle) Wait(ctx context.Context) error {
	conn, err := h.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = h.Close() })()
	if err := conn.Read(ended); err != nil {
		return errors.Join(ctx.Err(), err)
	}
	return nil
}

// OpenEntry opens a file of the process's /proc directory, such as "ns/net".
func (h *Handle) OpenEntry(name string) (*os.File, error) {
	f, openErr := os.Open("/proc/" + strconv.Itoa(h.pid) + "/" + name)
	// If the process is still there, its PID was not reused meanwhile.
	if err := h.Signal(0); errors.Is(err, ErrDead) || errors.Is(openErr, fs.ErrNotExist) {
		if f != nil {
			_ = f.Close()
		}
		return nil, ErrDead
	}
	return f, openErr
}

// OpenEntry is [Handle.OpenEntry] for a single use.
func (id Identity) OpenEntry(name string) (*os.File, error) {
	h, err := id.Open()
	if err != nil {
		return nil, err
	}
	defer h.Close()
	return h.OpenEntry(name)
}
