package engine

import (
	"fmt"
	"maps"
	"slices"

	"github.com/moby/profiles/seccomp"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/container"
)

// As root, a container's uid 0 owns the kernel's files. These would let it
// read the host's memory and secrets, or change its settings.
var (
	maskedPaths = []string{
		"/proc/acpi", "/proc/asound", "/proc/interrupts", "/proc/kcore", "/proc/keys", "/proc/latency_stats",
		"/proc/sched_debug", "/proc/scsi", "/proc/timer_list", "/proc/timer_stats",
		"/sys/devices/virtual/powercap", "/sys/firmware",
	}
	readOnlyPaths = []string{"/proc/bus", "/proc/fs", "/proc/irq", "/proc/sys", "/proc/sysrq-trigger"}
	// hostSysMounts come along when the host's /sys is bound.
	hostSysMounts = []string{
		"/sys/fs/bpf", "/sys/fs/fuse/connections", "/sys/fs/pstore", "/sys/fs/selinux", "/sys/kernel/config",
		"/sys/kernel/debug", "/sys/kernel/security", "/sys/kernel/tracing",
	}
)

// buildSpec describes the container as far as that can be done without its
// files; launch.confine adds the rest.
func (l *launch) buildSpec() (*specs.Spec, error) {
	uids, gids, err := idMappings(l.config.KeepID)
	if err != nil {
		return nil, err
	}
	devices, err := describeDevices(l.config.Devices)
	if err != nil {
		return nil, err
	}
	linux := &specs.Linux{
		UIDMappings: uids, GIDMappings: gids, CgroupsPath: "yoq-" + l.id, Devices: devices,
		MaskedPaths: maskedPaths, ReadonlyPaths: readOnlyPaths,
		Namespaces: []specs.LinuxNamespace{
			{Type: specs.UserNamespace}, {Type: specs.PIDNamespace}, {Type: specs.MountNamespace},
			{Type: specs.UTSNamespace}, {Type: specs.IPCNamespace}, {Type: specs.CgroupNamespace},
		},
	}
	if l.config.Network == container.HostNetwork {
		linux.MaskedPaths = slices.Concat(maskedPaths, hostSysMounts)
	} else {
		linux.Namespaces = append(linux.Namespaces, specs.LinuxNamespace{Type: specs.NetworkNamespace})
		linux.Sysctl = map[string]string{
			// As in Docker, any user may ping and listen on any port.
			"net.ipv4.ip_unprivileged_port_start": "0",
			"net.ipv4.ping_group_range":           pingGroups(gids),
		}
		maps.Copy(linux.Sysctl, l.config.Sysctls)
	}
	return &specs.Spec{
		Version:  specs.Version,
		Hostname: l.config.Hostname,
		Root:     &specs.Root{Path: l.run.MountPoint(), Readonly: l.config.ReadOnly},
		Mounts:   append([]specs.Mount{l.rootMount()}, l.kernelMounts(gids)...),
		Process:  buildProcess(l.config, l.console),
		Linux:    linux,
	}, nil
}

func buildProcess(config container.Config, console Console) *specs.Process {
	p := &specs.Process{
		Args:            config.Args(),
		Env:             container.MergeEnv([]string{container.DefaultPath, "HOSTNAME=" + config.Hostname}, config.Env),
		Cwd:             config.WorkDir,
		NoNewPrivileges: true,
		Capabilities:    &specs.LinuxCapabilities{Bounding: config.Capabilities},
	}
	// Images expect far more descriptors than a login's soft limit.
	var files unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &files) == nil {
		p.Rlimits = []specs.POSIXRlimit{{Type: "RLIMIT_NOFILE", Soft: min(files.Max, 1<<20), Hard: files.Max}}
	}
	p.Rlimits = append(p.Rlimits, config.Ulimits...)
	if config.Terminal {
		p.Terminal = true
		p.ConsoleSize = &specs.Box{Height: uint(console.Rows), Width: uint(console.Columns)}
		p.Env = container.MergeEnv([]string{"TERM=xterm"}, p.Env)
	}
	return p
}

func addSeccomp(spec *specs.Spec) (err error) {
	spec.Linux.Seccomp, err = seccomp.GetDefaultProfile(spec)
	return err
}

func (l *launch) rootMount() specs.Mount {
	// userxattr, as root too: the mount is made in the container's user namespace.
	options := []string{"userxattr", "upperdir=" + l.upper, "workdir=" + l.work}
	if l.config.AutoRemove {
		// Otherwise the unmount syncs the whole disk, for files about to be deleted.
		options = append(options, "volatile")
	}
	if l.traced {
		// To number a listing's entries it would look each up, so that all counted as read.
		options = append(options, "xino=off")
	}
	for _, dir := range slices.Backward(l.lower) {
		options = append(options, "lowerdir+="+dir)
	}
	return specs.Mount{Destination: "/", Type: "overlay", Options: append(options, "lowerdir+="+l.skeletonDir())}
}

func (l *launch) kernelMounts(gids []specs.LinuxIDMapping) []specs.Mount {
	inert := func(more ...string) []string { return append([]string{"nosuid", "noexec", "nodev"}, more...) }
	pts := []string{"nosuid", "noexec", "ptmxmode=0666", "mode=0620"}
	const ttyGroup = 5
	if isMapped(gids, ttyGroup) {
		pts = append(pts, fmt.Sprint("gid=", ttyGroup))
	}
	sys := specs.Mount{Destination: "/sys", Type: "sysfs", Options: inert("ro")}
	if l.config.Network == container.HostNetwork {
		// Only the owner of a network namespace may mount a sysfs for it.
		sys = specs.Mount{Destination: "/sys", Source: "/sys", Options: inert("rbind", "ro")}
	}
	return []specs.Mount{
		{Destination: "/proc", Type: "proc", Options: inert()},
		{Destination: "/dev", Type: "tmpfs", Options: []string{"nosuid", "mode=755", "size=64m"}},
		{Destination: "/dev/pts", Type: "devpts", Options: pts},
		{Destination: "/dev/shm", Type: "tmpfs", Source: "shm", Options: inert("mode=1777", fmt.Sprint("size=", l.config.ShmSize))},
		{Destination: "/dev/mqueue", Type: "mqueue", Options: inert()},
		sys,
		{Destination: "/sys/fs/cgroup", Type: "cgroup", Options: inert("ro")},
	}
}

func describeDevices(asked []container.Device) ([]specs.LinuxDevice, error) {
	var devices []specs.LinuxDevice
	for _, d := range asked {
		if d.IsCDI() {
			continue
		}
		if err := checkTarget(d.Target); err != nil {
			return nil, err
		}
		var st unix.Stat_t
		if err := unix.Stat(d.Source, &st); err != nil {
			return nil, refusedMount(fmt.Errorf("device %s: %w; name one that the host has", d.Source, err))
		}
		kind, ok := map[uint32]string{unix.S_IFCHR: "c", unix.S_IFBLK: "b"}[st.Mode&unix.S_IFMT]
		if !ok {
			return nil, refusedMount(fmt.Errorf("%s is not a device; use -v for a file or directory", d.Source))
		}
		devices = append(devices, specs.LinuxDevice{
			Path: d.Target, Type: kind, Major: int64(unix.Major(st.Rdev)), Minor: int64(unix.Minor(st.Rdev)),
		})
	}
	return devices, nil
}
