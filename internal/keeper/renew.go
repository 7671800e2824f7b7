package keeper

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/fdpass"
	"yoq/internal/proc"
	"yoq/internal/rundir"
)

// Renew replaces a keeper that runs an older program than this one, so that an
// upgrade reaches the kernel's programs while containers run.
func (c Client) Renew(ctx context.Context) error {
	pid := c.pid()
	if pid == 0 || !outdated(pid) {
		return nil
	}
	id, err := proc.Identify(pid)
	if err != nil {
		return nil //nolint:nilerr // It has gone by itself.
	}
	if _, _, err := c.callOnce(request{Op: opHandOver}, nil); !errors.Is(err, errAbsent) {
		// It is too old even for that, and cuts what it relays.
		if err := id.End(ctx, unix.SIGTERM); err != nil {
			return fmt.Errorf("stop the older keeper: %w", err)
		}
	}
	return c.Ensure()
}

// pid returns the keeper's, or 0 if there is none in sight.
func (c Client) pid() int {
	conn, err := fdpass.Dial(c.Dir.KeeperSocket())
	if err != nil {
		return 0
	}
	defer conn.Close()
	peer, err := conn.Peer()
	if err != nil {
		return 0
	}
	return int(peer.Pid)
}

// outdated reports whether a process's program has been replaced, or is older
// than ours. Two programs that are used in turn thus settle on the newer.
func outdated(pid int) bool {
	theirs, theirErr := os.Stat(fmt.Sprintf("/proc/%d/exe", pid))
	ours, ourErr := os.Stat(rundir.Executable())
	if theirErr != nil || ourErr != nil || os.SameFile(ours, theirs) {
		return false
	}
	deleted := func(program os.FileInfo) bool { return program.Sys().(*syscall.Stat_t).Nlink == 0 }
	return !deleted(ours) && (deleted(theirs) || ours.ModTime().After(theirs.ModTime()))
}
