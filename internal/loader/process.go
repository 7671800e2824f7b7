package loader

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/fdpass"
	"yoq/internal/lock"
	"yoq/internal/proc"
	"yoq/internal/rundir"
)

const (
	idleExit = 30 * time.Second

	// byHand names the process of a loader that systemd did not start.
	byHand        = runDir + "/by-hand"
	byHandVersion = 1
)

var errRunning = errors.New("a loader is running already; `sudo yoq setup --undo` stops it")

// ServeActivated serves the socket that systemd passed on, until it is idle.
func ServeActivated() error {
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) || os.Getenv("LISTEN_FDS") != "1" {
		return fmt.Errorf("%s is for systemd to start; run `yoq setup --foreground`", ProcessName)
	}
	const firstPassedFD = 3
	inherited, err := net.FileListener(os.NewFile(firstPassedFD, Socket))
	if err != nil {
		return fmt.Errorf("take over systemd's socket: %w", err)
	}
	l, ok := inherited.(*net.UnixListener)
	if !ok {
		return fmt.Errorf("systemd passed %s, not a Unix socket; run `sudo yoq setup` again", inherited.Addr())
	}
	claim, err := claimRunDir()
	if err != nil {
		return err
	}
	defer claim.Close()
	newServer(runDir, "/").serve(l, idleExit)
	return nil
}

// Serve makes the socket, calls ready, and serves until ctx ends.
func Serve(ctx context.Context, ready func()) error {
	if err := mustBeRoot(); err != nil {
		return err
	}
	// systemd listens even while its loader does not run.
	if conn, err := net.Dial("unix", Socket); err == nil {
		return errors.Join(errRunning, conn.Close())
	}
	claim, err := claimRunDir()
	if err != nil {
		return err
	}
	defer claim.Close()
	self, err := proc.Identify(os.Getpid())
	if err != nil {
		return err
	}
	if err := atomicfile.Write(byHand, byHandVersion, self); err != nil {
		return err
	}
	defer os.Remove(byHand)

	l, err := fdpass.Listen(Socket)
	if err != nil {
		return err
	}
	defer os.Remove(Socket)
	defer context.AfterFunc(ctx, func() { _ = l.Close() })()
	if err := os.Chmod(Socket, 0o666); err != nil {
		return errors.Join(err, l.Close())
	}
	ready()
	newServer(runDir, "/").serve(l, 0)
	return nil
}

// claimRunDir makes this process the only writer of the ledgers.
func claimRunDir() (*os.File, error) {
	if _, err := rundir.Private(runDir, "lock"); err != nil {
		return nil, err
	}
	claim, err := lock.Table(runDir + "/lock").Try(0)
	if errors.Is(err, lock.ErrHeld) {
		return nil, errRunning
	}
	return claim, err
}

// stopByHand ends a loader that was started by hand, if there is one.
func stopByHand(ctx context.Context) error {
	id, err := atomicfile.Read[proc.Identity](byHand, byHandVersion)
	if err == nil {
		err = id.End(ctx, unix.SIGTERM)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("stop the loader that was started by hand: %w", err)
	}
	return nil
}
