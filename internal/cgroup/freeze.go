package cgroup

import (
	"errors"
	"strings"
)

var errNoFreezer = errors.New("pausing needs a cgroup, and none is delegated to this user; " +
	"run as root, or on cgroup v2 in a systemd user session")

// Freeze stops every process of the group, and returns once they have stopped.
func (g Group) Freeze() error {
	err := poll(func() (bool, error) {
		// v1 needs asking again if a fork raced with it.
		if err := g.setFrozen("1", "FROZEN"); err != nil {
			return true, err
		}
		if g.Frozen() {
			return true, nil
		}
		return false, errors.New("a process will not freeze; it may be stuck in the kernel")
	})
	if err != nil && !errors.Is(err, errNoFreezer) {
		return errors.Join(err, g.Thaw())
	}
	return err
}

// Thaw lets the group run again.
func (g Group) Thaw() error { return g.setFrozen("0", "THAWED") }

func (g Group) setFrozen(v2, v1 string) error {
	switch {
	case g.Unified != "":
		return write(g.Unified, "cgroup.freeze", v2)
	case g.V1["freezer"] != "":
		return write(g.V1["freezer"], "freezer.state", v1)
	}
	return errNoFreezer
}

// Frozen reports whether the group is paused.
func (g Group) Frozen() bool {
	events, _ := read(g.Unified, "cgroup.events")
	state, _ := read(g.V1["freezer"], "freezer.state")
	return strings.Contains(events, "frozen 1") || state == "FROZEN"
}
