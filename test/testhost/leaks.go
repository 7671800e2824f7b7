package testhost

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// CheckClean fails the test unless the host comes to have no trace of any
// container. It looks before it asks yoq, whose commands tidy up.
func (h *Host) CheckClean() {
	h.t.Helper()
	h.Eventually(h.leaks)
	must(h.t, leftOver("containers", strings.Fields(h.Yoq("ps", "-a", "-q"))))
}

func (h *Host) leaks() error {
	return errors.Join(
		leftOver("mounts", slices.DeleteFunc(h.mounts(), h.isOwnMount)),
		leftOver("veths", h.links("veth")),
		leftOver("cgroups", h.cgroups.added()),
		leftOver("addresses", h.addresses()),
		leftOver("runtime directories", subdirectories(filepath.Join(h.Runtime, "containers"))),
		leftOver("container directories", subdirectories(filepath.Join(h.State(), "containers"))),
		leftOver("supervisors", h.Find("yoq-supervisor")),
	)
}

// shutDown checks that with the keeper, the last of yoq leaves the host.
func (h *Host) shutDown() {
	if h.t.Failed() {
		h.t.Logf("processes: %v", h.Processes())
		return
	}
	h.CheckClean()
	h.StopKeeper()
	h.Eventually(func() error {
		return errors.Join(leftOver("bridges", h.links("bridge")), leftOver("processes", h.Processes()))
	})
}

func leftOver[T string | Process](kind string, found []T) error {
	if len(found) == 0 {
		return nil
	}
	return fmt.Errorf("%s left over: %v", kind, found)
}

// mounts lists the host's mount points.
func (h *Host) mounts() []string {
	table, err := os.ReadFile("/proc/self/mounts")
	must(h.t, err)
	var targets []string
	for line := range strings.Lines(string(table)) {
		targets = append(targets, strings.Fields(line)[1])
	}
	return targets
}

func (h *Host) isOwnMount(target string) bool { return slices.Contains(h.ownMounts, target) }

// links lists those of a kind on the host and in the namespaces that the keeper
// holds open. A rootless keeper has the bridge in one, but does not live there.
func (h *Host) links(kind string) []string {
	namespaces := []string{"/proc/1/ns/net"}
	for _, keeper := range h.Find(keeperCommand) {
		fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", keeper.PID)) // The pattern is well-formed.
		for _, fd := range fds {
			if target, _ := os.Readlink(fd); strings.HasPrefix(target, "net:") {
				namespaces = append(namespaces, fd)
			}
		}
	}
	var names []string
	for _, namespace := range namespaces {
		links, err := linksIn(namespace)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			names = append(names, err.Error()) // A listing that a change interrupted is retried.
		}
		for _, link := range links {
			if name := link.Attrs().Name; link.Type() == kind && name != uplink {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func linksIn(path string) ([]netlink.Link, error) {
	namespace, err := netns.GetFromPath(path)
	if err != nil {
		return nil, err
	}
	defer namespace.Close()
	handle, err := netlink.NewHandleAt(namespace, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	return handle.LinkList()
}

// addresses lists the reservations, and the links from their owners.
func (h *Host) addresses() []string {
	// The patterns are well-formed.
	reserved, _ := filepath.Glob(filepath.Join(h.Runtime, "network/addresses/*"))
	owners, _ := filepath.Glob(filepath.Join(h.Runtime, "network/owners/*"))
	return append(reserved, owners...)
}

func subdirectories(dir string) []string {
	entries, _ := os.ReadDir(dir) // It need not exist.
	var paths []string
	for _, entry := range entries {
		if entry.IsDir() {
			paths = append(paths, filepath.Join(dir, entry.Name()))
		}
	}
	return paths
}
