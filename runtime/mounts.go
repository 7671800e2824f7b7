package runtime

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/cgroup"
	"yoq/runtime/internal/stage"
)

const noPrograms = unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOEXEC

func isRootOverlay(m specs.Mount) bool { return m.Destination == "/" && m.Type == "overlay" }

// planRoot mounts the root filesystem and sends it back.
func planRoot(plan *stage.Plan, spec *specs.Spec) {
	const what = "mount the root filesystem"
	if len(spec.Mounts) == 0 || !isRootOverlay(spec.Mounts[0]) {
		plan.Add(stage.BindRoot, what, stage.Numbers{}, spec.Root.Path)
	} else {
		var upper, work string
		var lower, flags []string
		for _, option := range spec.Mounts[0].Options {
			switch key, dir, _ := strings.Cut(option, "="); key {
			case "upperdir":
				upper = dir
			case "workdir":
				work = dir
			case "lowerdir+":
				// overlayfs refuses a repeat, and the higher copy hides all of the lower.
				if !slices.Contains(lower, dir) {
					lower = append(lower, dir)
				}
			default:
				flags = append(flags, option)
			}
		}
		plan.Add(stage.OverlayRoot, what, stage.Numbers{}, append([]string{spec.Root.Path, strings.Join(flags, ","), upper, work}, lower...)...)
	}
	plan.Add(stage.SendRoot, what, stage.Numbers{})
}

// mountOptions is a mount's option list, sorted by who acts on each.
type mountOptions struct {
	attributes      uint64
	bind, recursive bool
	exact, noFollow bool
	filesystem      []string
}

var (
	settingOptions = map[string]uint64{
		"ro": unix.MOUNT_ATTR_RDONLY, "nosuid": unix.MOUNT_ATTR_NOSUID, "nodev": unix.MOUNT_ATTR_NODEV, "noexec": unix.MOUNT_ATTR_NOEXEC,
		"noatime": unix.MOUNT_ATTR_NOATIME, "strictatime": unix.MOUNT_ATTR_STRICTATIME, "nodiratime": unix.MOUNT_ATTR_NODIRATIME,
	}
	clearingOptions = map[string]uint64{
		"rw": unix.MOUNT_ATTR_RDONLY, "suid": unix.MOUNT_ATTR_NOSUID, "dev": unix.MOUNT_ATTR_NODEV, "exec": unix.MOUNT_ATTR_NOEXEC,
		"relatime": unix.MOUNT_ATTR__ATIME, "private": 0, "rprivate": 0, "defaults": 0,
	}
)

// parseMountOptions lets a later option override an earlier one, as mount(8) does.
func parseMountOptions(m specs.Mount) mountOptions {
	o := mountOptions{bind: m.Type == "bind"}
	for _, option := range m.Options {
		if bits, ok := settingOptions[option]; ok {
			o.attributes |= bits
			continue
		}
		if bits, ok := clearingOptions[option]; ok {
			o.attributes &^= bits
			continue
		}
		switch option {
		case "x-exact-target":
			o.exact = true
		case "x-nofollow":
			o.noFollow = true
		case "bind", "rbind":
			o.bind, o.recursive = true, option == "rbind"
		default:
			o.filesystem = append(o.filesystem, option)
		}
	}
	return o
}

// targetFlags guards a mount point. Those in the kernel's own directories are
// taken literally; any other may be reached through the image's symlinks, but
// not end up in the kernel's.
func (o mountOptions) targetFlags(destination string) uint64 {
	switch top, _, _ := strings.Cut(path.Clean(destination)[1:], "/"); top {
	case "proc", "sys", "dev":
		return stage.TargetExact | stage.TargetInKernel
	}
	if o.exact {
		return stage.TargetExact
	}
	return 0
}

func planBind(plan *stage.Plan, source, destination string, o mountOptions) {
	var recursive, openFlags uint64
	if o.recursive {
		recursive = 1
	}
	if o.noFollow {
		openFlags = unix.O_NOFOLLOW
	}
	plan.Add(stage.Bind, fmt.Sprintf("mount %s on %s", source, destination),
		stage.Numbers{o.attributes, o.targetFlags(destination), recursive, openFlags}, destination, source)
}

func planFilesystem(plan *stage.Plan, kind, source, destination string, o mountOptions) {
	plan.Add(stage.Mount, fmt.Sprintf("mount %s on %s", kind, destination), stage.Numbers{o.attributes, o.targetFlags(destination)},
		append([]string{destination, kind, cmp.Or(source, kind)}, o.filesystem...)...)
}

// planMounts builds the rest of the mount table, and enters it.
func planMounts(plan *stage.Plan, spec *specs.Spec, group cgroup.Group) error {
	for i, m := range spec.Mounts {
		o := parseMountOptions(m)
		switch {
		case i == 0 && isRootOverlay(m):
		case !path.IsAbs(m.Destination):
			return fmt.Errorf("mount target %q is not an absolute path", m.Destination)
		case len(m.UIDMappings)+len(m.GIDMappings) > 0:
			return unsupported("an id-mapped mount")
		case o.bind && len(o.filesystem) > 0:
			return unsupported("the bind option " + o.filesystem[0])
		case o.bind:
			planBind(plan, m.Source, m.Destination, o)
		case m.Type == "cgroup" || m.Type == "cgroup2":
			planCgroups(plan, m.Destination, o, group)
		default:
			planFilesystem(plan, m.Type, m.Source, m.Destination, o)
			if m.Destination == "/dev" {
				planDefaultDevices(plan)
			}
		}
	}
	for _, d := range spec.Linux.Devices {
		if err := planDevice(plan, d); err != nil {
			return err
		}
	}
	for _, key := range slices.Sorted(maps.Keys(spec.Linux.Sysctl)) {
		// Through the host's /proc, but a sysctl belongs to the writer's namespace.
		if !strings.HasPrefix(key, "net.") || !hasNamespace(spec, specs.NetworkNamespace) {
			return unsupported("the sysctl " + key)
		}
		plan.Add(stage.Write, "set "+key, stage.Numbers{}, "/proc/sys/"+strings.ReplaceAll(key, ".", "/"), spec.Linux.Sysctl[key])
	}
	for _, p := range spec.Linux.ReadonlyPaths {
		plan.Add(stage.ReadOnly, "make "+p+" read-only", stage.Numbers{}, p)
	}
	for _, p := range spec.Linux.MaskedPaths {
		plan.Add(stage.Mask, "mask "+p, stage.Numbers{}, p)
	}
	plan.Add(stage.Mkdir, "make the working directory "+spec.Process.Cwd, stage.Numbers{}, cmp.Or(spec.Process.Cwd, "/"))
	if spec.Process.Terminal {
		planSymlink(plan, "/dev/console", "pts/0")
	}
	if spec.Root.Readonly {
		plan.Add(stage.Seal, "make the root read-only", stage.Numbers{}, "/")
	}
	plan.Add(stage.Pivot, "enter the root filesystem", stage.Numbers{})
	return nil
}

func hasNamespace(spec *specs.Spec, kind specs.LinuxNamespaceType) bool {
	return slices.ContainsFunc(spec.Linux.Namespaces, func(ns specs.LinuxNamespace) bool { return ns.Type == kind })
}

func planSymlink(plan *stage.Plan, link, destination string) {
	plan.Add(stage.Symlink, "make "+link, stage.Numbers{}, link, destination)
}

// planCgroups shows a container its own cgroups, where programs look for their
// limits. They are bound, since mounting v1 afresh can alter the host's.
func planCgroups(plan *stage.Plan, destination string, o mountOptions, group cgroup.Group) {
	bind := mountOptions{attributes: o.attributes}
	if len(group.V1) == 0 && group.Unified != "" {
		planBind(plan, group.Unified, destination, bind)
		return
	}
	planFilesystem(plan, "tmpfs", "", destination, mountOptions{attributes: noPrograms, filesystem: []string{"mode=755"}})
	for _, controller := range slices.Sorted(maps.Keys(group.V1)) {
		planBind(plan, group.V1[controller], path.Join(destination, controller), bind)
	}
	if o.attributes&unix.MOUNT_ATTR_RDONLY != 0 {
		plan.Add(stage.Seal, "make "+destination+" read-only", stage.Numbers{}, destination)
	}
}
