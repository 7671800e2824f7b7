// Package rundir lays out the runtime directory, where one user's commands and
// keeper share what they have observed. All of that user's state directories
// use the same one, since they share a bridge. A reboot empties it.
package rundir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"yoq/internal/lock"
	"yoq/internal/userns"
)

// Dir is the runtime directory, with no symlink in its path.
type Dir string

// Open returns the user's runtime directory, making it if need be.
func Open() (Dir, error) {
	path, err := Private(userns.RuntimeDir(), "containers")
	if err != nil {
		return "", fmt.Errorf("runtime directory: %w; set XDG_RUNTIME_DIR to a directory of your own", err)
	}
	d := Dir(path)
	for _, sub := range []string{d.containers(), d.MountPoint()} {
		if err := os.Mkdir(sub, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return "", err
		}
	}
	return d, nil
}

func (d Dir) join(name string) string { return filepath.Join(string(d), name) }
func (d Dir) containers() string      { return d.join("containers") }

// Container is the run directory of a container that runs.
func (d Dir) Container(id string) string { return filepath.Join(d.containers(), id) }

// Containers lists the ids that have a run directory.
func (d Dir) Containers() ([]string, error) {
	dir, err := os.Open(d.containers())
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(0)
}

// MountPoint is an empty directory, on which each container mounts its root in
// its own namespace.
func (d Dir) MountPoint() string { return d.join("rootfs") }

// Network holds the address registry.
func (d Dir) Network() string { return d.join("network") }

// Stamps holds a file for each state directory whose rules the registry is
// known to have. A new keeper empties it, so they are read again after a crash.
func (d Dir) Stamps() string { return d.join("stamps") }

// Bell is opened for writing, and closed, when something about an app has changed.
func (d Dir) Bell() string { return d.join("bell") }

// Locks holds the locks on containers and volumes.
func (d Dir) Locks() lock.Table { return lock.Table(d.join("locks")) }

// KeeperSocket is where the keeper listens.
func (d Dir) KeeperSocket() string { return d.join(userns.KeeperSocket) }

// KeeperPID is for people and scripts; yoq goes by the socket.
func (d Dir) KeeperPID() string { return d.join("keeper.pid") }

// Log is where processes with no terminal report trouble.
func (d Dir) Log() string { return d.join("yoq.log") }

// OpenLog opens the log for appending, and starts it afresh if it has grown large.
func (d Dir) OpenLog() (*os.File, error) {
	flags := os.O_WRONLY | os.O_CREATE | os.O_APPEND
	if info, err := os.Stat(d.Log()); err == nil && info.Size() > 1<<20 {
		flags |= os.O_TRUNC
	}
	return os.OpenFile(d.Log(), flags, 0o600)
}
