package testhost

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	cgroupRoot = "/sys/fs/cgroup"

	// A host's processes live in this child of its cgroup, because on v2 a
	// cgroup with processes of its own cannot pass controllers down.
	sessionCgroup = "session"
)

// cgroups are a host's directories, one in each hierarchy.
type cgroups []string

// CgroupV2 reports whether the machine has the unified hierarchy alone.
func CgroupV2() bool {
	var stat unix.Statfs_t
	return unix.Statfs(cgroupRoot, &stat) == nil && stat.Type == unix.CGROUP2_SUPER_MAGIC
}

// makeCgroups returns what it made even if it fails, for the caller to remove.
func makeCgroups(name string) (cgroups, error) {
	parents, err := parentCgroups()
	if err != nil {
		return nil, err
	}
	var made cgroups
	for _, parent := range parents {
		dir := filepath.Join(parent, name)
		made = append(made, dir)
		if err := os.MkdirAll(filepath.Join(dir, sessionCgroup), 0o755); err != nil {
			return made, err
		}
	}
	return made, nil
}

// parentCgroups returns the caller's own cgroups.
func parentCgroups() ([]string, error) {
	membership, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	var parents []string
	for line := range strings.Lines(string(membership)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		hierarchy, path := fields[1], fields[2]
		switch {
		case hierarchy == "" && CgroupV2():
			parent, err := delegatingCgroup(filepath.Join(cgroupRoot, path))
			return []string{parent}, err
		case hierarchy == "":
			hierarchy = "unified"
		case hierarchy == "cpuset", strings.HasPrefix(hierarchy, "name="):
			continue // yoq has no use for these.
		}
		dir := filepath.Join(cgroupRoot, hierarchy, path)
		if _, err := os.Stat(dir); err == nil { // A hierarchy need not be mounted.
			parents = append(parents, dir)
		}
	}
	return parents, nil
}

// delegatingCgroup finds the closest v2 cgroup, from own upward, whose children get controllers.
func delegatingCgroup(own string) (string, error) {
	for dir := own; strings.HasPrefix(dir, cgroupRoot); dir = filepath.Dir(dir) {
		enabled, err := os.ReadFile(filepath.Join(dir, "cgroup.subtree_control"))
		if err != nil || slices.Contains(strings.Fields(string(enabled)), "memory") {
			return dir, err
		}
	}
	return "", fmt.Errorf("no cgroup at or above %s has +memory in cgroup.subtree_control", own)
}

func (c cgroups) enter() error {
	var err error
	for _, dir := range c {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, sessionCgroup, "cgroup.procs"), []byte("0"), 0))
	}
	return err
}

// delegate gives the user the directories and the files that move processes
// and enable controllers. The limits on the directories themselves stay root's.
func (c cgroups) delegate(uid int) error {
	for _, dir := range c.all() {
		for _, file := range []string{".", "cgroup.procs", "cgroup.subtree_control", "cgroup.threads", "tasks"} {
			if err := os.Chown(filepath.Join(dir, file), uid, uid); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return nil
}

// all lists the cgroups and their descendants, parents first.
func (c cgroups) all() []string {
	var dirs []string
	for _, top := range c {
		// A cgroup may vanish during the walk.
		_ = filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				dirs = append(dirs, path)
			}
			return nil
		})
	}
	return dirs
}

// added lists the descendants that the harness did not make.
func (c cgroups) added() []string {
	return slices.DeleteFunc(c.all(), func(dir string) bool {
		return slices.Contains(c, strings.TrimSuffix(dir, "/"+sessionCgroup))
	})
}

// thaw lets paused containers die: on v1 not even SIGKILL ends a frozen process.
func (c cgroups) thaw() {
	for _, dir := range c.added() {
		// Only the v1 freezer has the file.
		_ = os.WriteFile(filepath.Join(dir, "freezer.state"), []byte("THAWED"), 0)
	}
}

func (c cgroups) remove() error {
	for _, dir := range slices.Backward(c.all()) {
		if err := os.Remove(dir); err != nil {
			return err
		}
	}
	return nil
}
