package cgroup

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// limiters are the controllers that carry limits.
var limiters = []string{"cpu", "memory", "pids"}

// membership is a process's own cgroups, as directories.
type membership struct {
	unified, unifiedMount string
	v1                    map[string]string
}

func membershipOf(pid string) (membership, error) {
	table, err := os.ReadFile("/proc/" + pid + "/cgroup")
	if err != nil {
		return membership{}, err
	}
	mountTable, err := os.Open("/proc/self/mountinfo")
	if err != nil {
		return membership{}, err
	}
	defer mountTable.Close()
	mounts, err := mountinfo.GetMountsFromReader(mountTable, mountinfo.FSTypeFilter("cgroup", "cgroup2"))
	if err != nil {
		return membership{}, err
	}
	return resolve(string(table), mounts), nil
}

// resolve finds each line of /proc/PID/cgroup under the mount that shows it.
func resolve(table string, mounts []*mountinfo.Info) membership {
	m := membership{v1: map[string]string{}}
	for line := range strings.Lines(table) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if len(fields) < 3 {
			continue
		}
		controllers := strings.Split(fields[1], ",")
		for _, mount := range mounts {
			within, err := filepath.Rel(mount.Root, fields[2])
			if err != nil || !filepath.IsLocal(within) {
				continue
			}
			dir := filepath.Join(mount.Mountpoint, within)
			switch {
			case fields[1] == "" && mount.FSType == "cgroup2":
				m.unified, m.unifiedMount = dir, mount.Mountpoint
			case mount.FSType == "cgroup" && slices.Contains(strings.Split(mount.VFSOptions, ","), controllers[0]):
				for _, c := range controllers {
					m.v1[c] = dir
				}
			}
		}
	}
	return m
}

func (m membership) pureV2() bool {
	return m.unified != "" && !slices.ContainsFunc(limiters, func(c string) bool { return m.v1[c] != "" })
}

// Locate chooses where the cgroups called name go. Under systemd this starts a
// scope and moves the supervisor into it; otherwise it makes nothing.
func Locate(ctx context.Context, name string, supervisor int) (Group, error) {
	own, err := membershipOf("self")
	if err != nil {
		return Group{}, fmt.Errorf("find our cgroups: %w", err)
	}
	if !own.pureV2() {
		return own.beneath(name), nil
	}
	if socket := systemdSocket(); socket != "" {
		return startScope(ctx, socket, name, supervisor)
	}
	if parent := own.v2Parent(); parent != "" {
		return Group{Unified: filepath.Join(parent, name)}, nil
	}
	return Group{}, nil
}

func writable(dir string) bool {
	return dir != "" && unix.Access(filepath.Join(dir, "cgroup.procs"), unix.W_OK) == nil && unix.Access(dir, unix.W_OK) == nil
}

// beneath places a group under our own on a v1 or hybrid host.
func (m membership) beneath(name string) Group {
	g := Group{V1: map[string]string{}}
	wanted := slices.Clone(limiters)
	if writable(m.unified) {
		g.Unified = filepath.Join(m.unified, name)
	} else {
		wanted = append(wanted, "cpuacct", "freezer")
	}
	for _, c := range wanted {
		if writable(m.v1[c]) {
			g.V1[c] = filepath.Join(m.v1[c], name)
		}
	}
	return g
}

// v2Parent picks a cgroup to create in. Only the root may hold both processes
// and children with controllers, so elsewhere a container is our sibling.
func (m membership) v2Parent() string {
	_, err := read(m.unified, "cgroup.type")
	isRoot := err != nil
	parent := m.unified
	if !isRoot && m.unified != m.unifiedMount {
		parent = filepath.Dir(m.unified)
	}
	if (isRoot || parent != m.unified) && writable(parent) {
		enableLimiters(parent)
		return parent
	}
	if writable(m.unified) {
		return m.unified // No limits, but freezing and accounting.
	}
	return ""
}

// enableLimiters offers dir's children what it can. A controller that stays
// off is reported when a limit needs it.
func enableLimiters(dir string) {
	enabled, _ := read(dir, "cgroup.subtree_control")
	for _, c := range limiters {
		if !slices.Contains(strings.Fields(enabled), c) {
			_ = write(dir, "cgroup.subtree_control", "+"+c)
		}
	}
}

// Unified reports whether the host keeps its controllers on cgroup v2.
func Unified() bool {
	own, err := membershipOf("self")
	return err == nil && own.pureV2()
}
