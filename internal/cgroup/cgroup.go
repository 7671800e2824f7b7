// Package cgroup gives a container its control groups, on v2, v1 or both.
//
// A limit that was asked for either binds or is an error. What the host does
// not delegate is otherwise done without.
package cgroup

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Group is where one container's cgroups are. It is stored as JSON.
type Group struct {
	// Unified is the directory in the v2 hierarchy. On a hybrid host it has no
	// controllers, but still freezes and reports CPU time and pressure.
	Unified string `json:"unified,omitempty"`
	// V1 maps a controller to its directory.
	V1 map[string]string `json:"v1,omitempty"`
	// Scope is the systemd unit that holds Unified.
	Scope string `json:"scope,omitempty"`
}

// V1Dirs lists each v1 directory once; controllers may share a hierarchy.
func (g Group) V1Dirs() []string {
	return slices.Compact(slices.Sorted(maps.Values(g.V1)))
}

func (g Group) dirs() []string {
	if g.Unified == "" {
		return g.V1Dirs()
	}
	return append(g.V1Dirs(), g.Unified)
}

// Create makes the directories. Those that a crash left behind are reused.
func (g Group) Create() error {
	for _, dir := range g.dirs() {
		if err := unix.Mkdir(dir, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("make cgroup %s: %w", dir, err)
		}
		// Programs in the container read their limits, whatever our umask.
		if err := unix.Chmod(dir, 0o755); err != nil {
			return fmt.Errorf("make cgroup %s: %w", dir, err)
		}
	}
	return nil
}

// Remove deletes the directories of a container that has ended.
func (g Group) Remove() error {
	var errs error
	for _, dir := range g.dirs() {
		// A task leaves its cgroup a moment after its parent learns of its
		// end, and v1 has no event for that.
		err := poll(func() (bool, error) {
			err := unix.Rmdir(dir)
			return !errors.Is(err, unix.EBUSY), err
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			errs = errors.Join(errs, fmt.Errorf("remove cgroup %s: %w", dir, err))
		}
	}
	return errs
}

// poll calls try, ever less often, until it is done or some seconds have passed.
func poll(try func() (done bool, err error)) error {
	for delay := 50 * time.Microsecond; ; delay *= 2 {
		if done, err := try(); done || delay > 2*time.Second {
			return err
		}
		time.Sleep(delay)
	}
}

// OOMCounter names the file that counts the group's OOM kills, or is empty.
func (g Group) OOMCounter() string {
	if dir := g.V1["memory"]; dir != "" {
		return filepath.Join(dir, "memory.oom_control")
	}
	if g.Unified != "" {
		return filepath.Join(g.Unified, "memory.events")
	}
	return ""
}

func read(dir, file string) (string, error) {
	if dir == "" {
		return "", fs.ErrNotExist
	}
	data, err := os.ReadFile(filepath.Join(dir, file))
	return strings.TrimSpace(string(data)), err
}

// write never creates, so a missing controller shows as fs.ErrNotExist.
func write(dir, file, value string) error {
	if dir == "" {
		return fs.ErrNotExist
	}
	fd, err := unix.Open(filepath.Join(dir, file), unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		_, err = unix.Write(fd, []byte(value))
		_ = unix.Close(fd)
	}
	if err != nil {
		return fmt.Errorf("set %s to %s: %w", file, value, err)
	}
	return nil
}
