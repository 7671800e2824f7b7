// Package userns puts an ordinary user's commands into one shared user
// namespace, in which they are root over the user's subordinate ids.
//
// The keeper holds that namespace. If one is running, importing this package
// is enough: the process has joined by the time main starts.
package userns

// #cgo CFLAGS: -D_GNU_SOURCE -O2 -Wall -Wextra -Wno-unused-parameter
// #include "enter.h"
import "C"

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"

	"yoq/internal/fdpass"
)

// KeeperSocket is the keeper's socket in the runtime directory.
const KeeperSocket = C.KEEPER_SOCKET

// UID returns the user's id as it is outside the namespace.
func UID() int { return int(C.userns_uid) }

// GID returns the user's group as it is outside the namespace.
func GID() int { return int(C.userns_gid) }

// Rootless reports whether the user is not root.
func Rootless() bool { return UID() != 0 }

// Outside reports whether this process has yet to enter the namespace.
func Outside() bool { return os.Geteuid() != 0 }

// JoinError says why the namespace of a running keeper could not be joined.
func JoinError() error {
	if C.userns_error == 0 {
		return nil
	}
	return syscall.Errno(C.userns_error)
}

// RuntimeDir names the user's directory for what does not outlast a reboot.
func RuntimeDir() string { return C.GoString(&C.userns_runtime_dir[0]) }

// Environ returns the environment for another yoq that this one starts.
func Environ() []string {
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "_YOQ_") })
	if Rootless() && !Outside() {
		env = append(env, fmt.Sprintf("%s=%d:%d", C.IDS_VARIABLE, UID(), GID()))
	}
	return env
}

// ExtraFD is the descriptor at which a command given to [Start] finds its first extra file.
const ExtraFD = C.NAMESPACE_FD + 1

// Start starts cmd, another yoq, inside the user's namespace. From outside,
// that is existing, or a new one if existing is nil.
func Start(cmd *exec.Cmd, existing *os.File) error {
	cmd.Env = Environ()
	if !Outside() {
		cmd.ExtraFiles = append([]*os.File{nil, nil}, cmd.ExtraFiles...)
		return cmd.Start()
	}

	handshake, childEnd, err := fdpass.Pair()
	if err != nil {
		return err
	}
	defer handshake.Close()
	how := "create"
	if existing != nil {
		how = "join"
	}
	cmd.Env = append(cmd.Env, C.ENTER_VARIABLE+"="+how)
	// Without a namespace the child closes NAMESPACE_FD unread.
	cmd.ExtraFiles = append([]*os.File{childEnd, existing}, cmd.ExtraFiles...)
	if err := errors.Join(cmd.Start(), childEnd.Close()); err != nil {
		return err
	}

	var errno [1]byte
	if _, err := io.ReadFull(handshake, errno[:]); err != nil {
		return fmt.Errorf("%s a user namespace: %w", how, err)
	}
	if errno[0] != 0 {
		return fmt.Errorf("%s a user namespace: %w; `yoq doctor` says how to allow them", how, syscall.Errno(errno[0]))
	}
	if existing == nil {
		if err := mapIDs(cmd.Process.Pid); err != nil {
			return err
		}
	}
	_, err = handshake.Write(errno[:])
	return err
}
