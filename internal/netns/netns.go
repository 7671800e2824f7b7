// Package netns acts in other network namespaces.
//
// A rootless process may enter the namespaces it made, but may not return to
// the host's. So a thread that enters one is never used again.
package netns

import (
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/thread"
)

// Do runs fn on a thread in the namespace ns. Sockets that fn opens stay in
// ns; goroutines that it starts do not run there.
func Do(ns *os.File, fn func() error) error {
	return thread.Spare(func() error {
		if err := Enter(ns); err != nil {
			return err
		}
		return fn()
	})
}

// Enter moves the calling thread on to ns. Only a function run by [Do] may
// call it.
func Enter(ns *os.File) error {
	conn, err := ns.SyscallConn()
	if err != nil {
		return fmt.Errorf("enter network namespace: %w", err)
	}
	if closed := conn.Control(func(fd uintptr) { err = unix.Setns(int(fd), unix.CLONE_NEWNET) }); closed != nil {
		err = closed
	}
	if err != nil {
		return fmt.Errorf("enter network namespace: %w", err)
	}
	return nil
}

// New makes a namespace, which lasts while it is open or in use.
func New() (ns *os.File, err error) {
	err = thread.Spare(func() error {
		switch err := unix.Unshare(unix.CLONE_NEWNET); err {
		case nil:
		case unix.ENOSPC:
			return fmt.Errorf("create network namespace: %w; raise the sysctl user.max_net_namespaces", err)
		default:
			return fmt.Errorf("create network namespace: %w", err)
		}
		ns, err = Current()
		return err
	})
	return ns, err
}

// Current opens the calling thread's namespace.
func Current() (*os.File, error) { return os.Open("/proc/thread-self/ns/net") }

// Dialer returns a dialer of IPv4 addresses in ns. A thread is spent only on
// making the socket, so connections that hang do not hold one each.
func Dialer(ns *os.File) *net.Dialer {
	return &net.Dialer{Control: func(network, _ string, conn syscall.RawConn) error {
		kind := unix.SOCK_STREAM
		if strings.HasPrefix(network, "udp") {
			kind = unix.SOCK_DGRAM
		}
		var inside int
		err := Do(ns, func() (err error) {
			inside, err = unix.Socket(unix.AF_INET, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
			return os.NewSyscallError("socket", err)
		})
		if err != nil {
			return err
		}
		defer func() { _ = unix.Close(inside) }()
		// The dialer's own socket is not yet connected or polled: swap it.
		if closed := conn.Control(func(fd uintptr) { err = unix.Dup3(inside, int(fd), unix.O_CLOEXEC) }); closed != nil {
			return closed
		}
		return os.NewSyscallError("dup3", err)
	}}
}
