package userns

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strconv"

	"github.com/moby/sys/user"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sync/errgroup"
)

// Subordinate is the ids that /etc/subuid and /etc/subgid grant the user.
type Subordinate struct{ UIDs, GIDs []user.SubID }

// SubordinateIDs returns the user's ranges, which may be none. Ranges that
// cannot be used are an error, since images unpacked without them would lose
// their owners.
func SubordinateIDs() (Subordinate, error) {
	name := os.Getenv("USER") // for accounts that are not in /etc/passwd
	if account, err := user.LookupUid(UID()); err == nil {
		name = account.Name
	}
	ranges := func(path string) ([]user.SubID, error) {
		found, err := user.ParseSubIDFileFilter(path, func(r user.SubID) bool {
			return r.Count > 0 && (r.Name == name || r.Name == strconv.Itoa(UID()))
		})
		if errors.Is(err, fs.ErrNotExist) {
			return nil, nil
		}
		return found, err
	}
	uids, uidErr := ranges("/etc/subuid")
	gids, gidErr := ranges("/etc/subgid")
	if err := errors.Join(uidErr, gidErr); err != nil || len(uids) == 0 || len(gids) == 0 {
		return Subordinate{}, err
	}
	for _, tool := range []string{"newuidmap", "newgidmap"} {
		if _, err := exec.LookPath(tool); err != nil {
			return Subordinate{uids, gids}, fmt.Errorf("%s is needed to use your range in /etc/subuid, and is not installed; "+
				"install the uidmap package (shadow-utils on Fedora)", tool)
		}
	}
	return Subordinate{uids, gids}, nil
}

// mapIDs makes the user root in pid's namespace, with the subordinate ids after.
func mapIDs(pid int) error {
	sub, err := SubordinateIDs()
	if err != nil {
		return err
	}
	if len(sub.UIDs) == 0 {
		return mapSingleID(pid)
	}
	var tools errgroup.Group
	tools.Go(func() error { return mapRanges("newuidmap", pid, UID(), sub.UIDs) })
	tools.Go(func() error { return mapRanges("newgidmap", pid, GID(), sub.GIDs) })
	return tools.Wait()
}

func mapRanges(tool string, pid, own int, ranges []user.SubID) error {
	args := []string{strconv.Itoa(pid), "0", strconv.Itoa(own), "1"}
	next := int64(1)
	for _, r := range ranges {
		args = append(args, fmt.Sprint(next), fmt.Sprint(r.SubID), fmt.Sprint(r.Count))
		next += r.Count
	}
	if out, err := exec.Command(tool, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("map subordinate ids: %s (%w); check /etc/subuid and /etc/subgid, and that %s is setuid root",
			bytes.TrimSpace(out), err, tool)
	}
	return nil
}

func mapSingleID(pid int) error {
	for _, w := range [][2]string{
		{"uid_map", fmt.Sprintf("0 %d 1", UID())},
		{"setgroups", "deny"},
		{"gid_map", fmt.Sprintf("0 %d 1", GID())},
	} {
		if err := os.WriteFile(fmt.Sprintf("/proc/%d/%s", pid, w[0]), []byte(w[1]), 0); err != nil {
			return fmt.Errorf("map our id: %w; `yoq doctor` says how to allow user namespaces", err)
		}
	}
	return nil
}

// Identity returns maps that give a child namespace every id of ours, unchanged.
func Identity() (uids, gids []specs.LinuxIDMapping, err error) {
	read := func(path string) ([]specs.LinuxIDMapping, error) {
		ours, err := user.ParseIDMapFile(path)
		var same []specs.LinuxIDMapping
		for _, r := range ours {
			same = append(same, specs.LinuxIDMapping{ContainerID: uint32(r.ID), HostID: uint32(r.ID), Size: uint32(r.Count)})
		}
		return same, err
	}
	uids, uidErr := read("/proc/self/uid_map")
	gids, gidErr := read("/proc/self/gid_map")
	return uids, gids, errors.Join(uidErr, gidErr)
}
