package keeper

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/fdpass"
	"yoq/internal/lock"
	"yoq/internal/rundir"
	"yoq/internal/userns"
	"yoq/runtime"
)

// Enter puts an ordinary user's process into their user namespace. If it is not
// there yet, Enter starts the keeper and executes the program afresh, so it
// must be called before the program has had any effect.
func (c Client) Enter() error {
	if !userns.Outside() {
		return nil
	}
	const attempts = "_YOQ_ATTEMPTS"
	tried := os.Getenv(attempts)
	if len(tried) >= 3 {
		return fmt.Errorf("join the keeper's user namespace: %w; `yoq doctor` says how to allow them", cmp.Or(userns.JoinError(), errAbsent))
	}
	if err := c.Ensure(); err != nil {
		return err
	}
	return syscall.Exec(rundir.Executable(), os.Args, append(userns.Environ(), attempts+"="+tried+"x"))
}

// Ensure starts the keeper unless it is running.
func (c Client) Ensure() error {
	if c.running() {
		return nil
	}
	// The new keeper shares this lock until it listens, and an old one holds
	// it while it leaves.
	turn, err := lock.Dir(string(c.Dir))
	if err != nil {
		return err
	}
	defer turn.Close()
	if c.running() {
		return nil
	}
	ready, keeperEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	existing := c.survivingNamespace()
	err = c.Dir.Background([]string{ProcessName}, existing, turn, keeperEnd)
	closeFile(existing)
	if err = errors.Join(err, keeperEnd.Close()); err != nil {
		return err
	}
	if _, err := ready.Read(make([]byte, 1)); err != nil {
		return fmt.Errorf("the keeper did not start; %s has the reason", c.Dir.Log())
	}
	return nil
}

func (c Client) running() bool {
	conn, err := fdpass.Dial(c.Dir.KeeperSocket())
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

// survivingNamespace finds the user namespace of a keeper that was killed. Only
// from there can its containers be managed, and it is the parent of theirs.
// With no container, a command may still be in it.
func (c Client) survivingNamespace() *os.File {
	if !userns.Outside() {
		return nil
	}
	for _, running := range liveContainers(c.Dir) {
		if parent, err := parentNamespace(running); err == nil {
			return parent
		}
	}
	if member := c.Dir.Member(); member != 0 {
		if ns, err := os.Open(fmt.Sprintf("/proc/%d/ns/user", member)); err == nil {
			return ns
		}
	}
	return nil
}

func parentNamespace(c *runtime.Container) (*os.File, error) {
	ns, err := c.Open("ns/pid")
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	// By way of the PID namespace, which the container cannot leave.
	owner, err := unix.IoctlRetInt(int(ns.Fd()), unix.NS_GET_USERNS)
	if err != nil {
		return nil, err
	}
	defer unix.Close(owner)
	parent, err := unix.IoctlRetInt(owner, unix.NS_GET_PARENT)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(parent), "user namespace"), nil
}
