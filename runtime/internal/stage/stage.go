// Package stage runs the part of a launch that Go cannot: the code between
// clone3 and execve, and the supervisor that stays behind.
//
// A stage is this same binary, caught by a C constructor before the Go runtime
// starts. It decides nothing. Go sends it a flat [Plan], and it carries the ops
// out in order and says which one failed. So a launch pays for one Go start,
// and a supervisor holds no Go heap.
package stage

// #cgo CFLAGS: -D_GNU_SOURCE -O2 -Wall -Wextra -Wno-unused-parameter
// #include "protocol.h"
import "C"

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"

	"yoq/internal/fdpass"
)

// Files are what a stage inherits; protocol.h describes them. Any may be nil.
type Files struct {
	Stdin, Stdout, Stderr  *os.File
	Target                 *os.File
	ReadStdout, ReadStderr *os.File
	Listener, Dir          *os.File
}

// HeldEntry is where, in a supervisor's /proc directory, the file given to
// [Hold] can be opened.
var HeldEntry = fmt.Sprintf("fd/%d", C.FD_HELD)

// Stage is a started supervisor, and the child that it may clone.
type Stage struct {
	PID        int
	Supervisor *Channel
	Child      *Channel
}

// Start starts a stage in a session of its own; name is shown by ps(1). The
// stage ends when its channel is closed, unless it was told to supervise.
func Start(name string, files Files) (_ *Stage, err error) {
	binary, err := sealedBinary()
	if err != nil {
		return nil, err
	}
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer null.Close()

	s := &Stage{Supervisor: new(Channel), Child: new(Channel)}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	var supervisorEnd, childEnd *os.File
	if s.Supervisor.Conn, supervisorEnd, err = fdpass.Pair(); err != nil {
		return nil, err
	}
	defer supervisorEnd.Close()
	if s.Child.Conn, childEnd, err = fdpass.Pair(); err != nil {
		return nil, err
	}
	defer childEnd.Close()

	table := [C.FD_COUNT]*os.File{
		C.FD_CHANNEL:       supervisorEnd,
		C.FD_CHILD_CHANNEL: childEnd,
		C.FD_STDIN:         files.Stdin,
		C.FD_STDOUT:        files.Stdout,
		C.FD_STDERR:        files.Stderr,
		C.FD_TARGET:        files.Target,
		C.FD_BINARY:        binary,
		C.FD_READ_STDOUT:   files.ReadStdout,
		C.FD_READ_STDERR:   files.ReadStderr,
		C.FD_LISTENER:      files.Listener,
		C.FD_DIR:           files.Dir,
	}
	var fds []uintptr
	for _, f := range table {
		fds = append(fds, cmp.Or(f, null).Fd())
	}

	// A container can read the environment of its init, so it gets none of ours.
	env := []string{C.STAGE_VARIABLE + "=1"}
	if path, ok := os.LookupEnv("LD_LIBRARY_PATH"); ok {
		env = append(env, "LD_LIBRARY_PATH="+path)
	}
	s.PID, err = syscall.ForkExec(fmt.Sprintf("/proc/self/fd/%d", C.FD_BINARY), []string{"yoq-supervisor", name},
		&syscall.ProcAttr{Env: env, Files: fds, Sys: &syscall.SysProcAttr{Setsid: true}})
	if err != nil {
		return nil, fmt.Errorf("start supervisor: %w", err)
	}
	go reap(s.PID)
	return s, nil
}

// reap keeps a caller that outlives its containers from collecting zombies.
func reap(pid int) {
	for {
		if _, err := syscall.Wait4(pid, nil, 0, nil); !errors.Is(err, syscall.EINTR) {
			return
		}
	}
}

// Close hangs up on both processes.
func (s *Stage) Close() {
	for _, c := range []*Channel{s.Supervisor, s.Child} {
		if c.Conn != nil {
			_ = c.Close()
		}
	}
}
