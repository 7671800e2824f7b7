package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"yoq/internal/probe"
)

// A container has the socket's directory, not the socket, so that a new monitor
// can bind another.
const (
	notifyTarget   = "/dev/notify"
	notifySocket   = "socket"
	notifyVariable = "NOTIFY_SOCKET=" + notifyTarget + "/" + notifySocket
)

func (e *Engine) notifyDir(id string) string { return filepath.Join(e.run.Container(id), "notify") }

// summonMonitor has the monitor start while the container does.
func (l *launch) summonMonitor() error {
	if !l.config.Checked() {
		return nil
	}
	if l.config.ReadyTimeout > 0 {
		if err := os.Mkdir(l.notifyDir(l.id), 0o755); err != nil {
			return err
		}
	}
	return l.Monitor()
}

// awaitNotifySocket keeps the program from speaking before anyone listens.
func (l *launch) awaitNotifySocket(ctx context.Context) error {
	if l.config.ReadyTimeout == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeoutCause(ctx, time.Minute, fmt.Errorf("the monitor did not start; %s has the reason", l.run.Log()))
	defer cancel()
	err := l.Until(ctx, func() (bool, error) {
		if info, err := os.Lstat(filepath.Join(l.notifyDir(l.id), notifySocket)); err == nil && info.Mode().Perm() == 0o666 {
			return true, nil
		}
		return false, l.ensureMonitor()
	})
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// listenForReady returns a channel that is closed at READY=1. It reads on until
// ctx ends, as a full socket would block the program.
func (c *checkup) listenForReady(ctx context.Context) (<-chan struct{}, error) {
	if c.Config.ReadyTimeout == 0 {
		return nil, nil
	}
	var dir *os.File
	if err := c.Until(ctx, func() (found bool, err error) {
		if dir, err = os.Open(c.notifyDir(c.ID)); errors.Is(err, fs.ErrNotExist) {
			return false, nil
		}
		return true, err
	}); err != nil {
		return nil, err
	}
	defer dir.Close()
	path := fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), notifySocket) // The real one may be too long for an address.
	_ = os.Remove(path)
	conn, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	defer c.Announce()

	announced := make(chan struct{})
	go func() {
		announce := sync.OnceFunc(func() { close(announced) })
		message := make([]byte, 4096)
		for {
			// With no room for descriptors the kernel closes them, which answers a BARRIER=1.
			n, err := conn.Read(message)
			if errors.Is(err, net.ErrClosed) {
				return
			}
			if slices.Contains(strings.Split(string(message[:max(n, 0)]), "\n"), "READY=1") {
				announce()
			}
		}
	}()
	return announced, os.Chmod(path, 0o666)
}

// awaitReady marks the container unhealthy when its time is up, but a late word still counts.
func (c *checkup) awaitReady(ctx context.Context, announced <-chan struct{}) error {
	late := time.After(time.Until(c.Started.Add(c.Config.ReadyTimeout)))
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-late:
			cause := fmt.Sprintf("it did not say READY=1 within %s", c.Config.ReadyTimeout)
			if err := c.record(ctx, probe.Health{State: probe.Unhealthy, Cause: cause}, false); err != nil {
				return err
			}
		case <-announced:
			next := probe.Health{State: probe.Starting, Announced: true}
			if c.Config.Probe == nil {
				next.State = probe.Healthy
			}
			return c.record(ctx, next, false)
		}
	}
}
