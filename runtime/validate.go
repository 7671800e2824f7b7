package runtime

import (
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
)

var namespaceFlags = map[specs.LinuxNamespaceType]uint64{
	specs.PIDNamespace:     unix.CLONE_NEWPID,
	specs.NetworkNamespace: unix.CLONE_NEWNET,
	specs.MountNamespace:   unix.CLONE_NEWNS,
	specs.UTSNamespace:     unix.CLONE_NEWUTS,
	specs.IPCNamespace:     unix.CLONE_NEWIPC,
	specs.UserNamespace:    unix.CLONE_NEWUSER,
	specs.CgroupNamespace:  unix.CLONE_NEWCGROUP,
}

// namespacesOf returns the clone flags that spec asks for.
func namespacesOf(spec *specs.Spec) (uint64, error) {
	var flags uint64
	for _, ns := range spec.Linux.Namespaces {
		flag, known := namespaceFlags[ns.Type]
		if !known || ns.Path != "" {
			return 0, unsupported(fmt.Sprintf("the %s namespace %s", ns.Type, ns.Path))
		}
		flags |= flag
	}
	// Cleaning up relies on the first two, and confinement on the third.
	const required = unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWUSER
	if flags&required != required {
		return 0, errors.New("the spec must ask for pid, mount and user namespaces")
	}
	return flags, nil
}

func unsupported(what string) error {
	return fmt.Errorf("%w: the spec asks for %s", errors.ErrUnsupported, what)
}

func refuse(asked map[string]bool) error {
	for field, set := range asked {
		if set {
			return unsupported(field)
		}
	}
	return nil
}

// validate refuses what would otherwise be ignored.
func validate(spec *specs.Spec) error {
	if spec.Root == nil || spec.Process == nil || spec.Linux == nil {
		return errors.New("the spec needs root, process and linux sections")
	}
	l, r := spec.Linux, valueOf(spec.Linux.Resources)
	memory, cpu := valueOf(r.Memory), valueOf(r.CPU)
	return refuse(map[string]bool{
		"hooks":                          spec.Hooks != nil,
		"domainname":                     spec.Domainname != "",
		"linux.netDevices":               len(l.NetDevices) > 0,
		"linux.rootfsPropagation":        l.RootfsPropagation != "" && l.RootfsPropagation != "private",
		"linux.mountLabel":               l.MountLabel != "",
		"linux.intelRdt":                 l.IntelRdt != nil,
		"linux.memoryPolicy":             l.MemoryPolicy != nil,
		"linux.personality":              l.Personality != nil,
		"linux.timeOffsets":              len(l.TimeOffsets) > 0,
		"linux.resources.devices":        slices.ContainsFunc(r.Devices, func(d specs.LinuxDeviceCgroup) bool { return !deniesOne(d) }),
		"linux.resources.blockIO":        r.BlockIO != nil,
		"linux.resources.hugepageLimits": len(r.HugepageLimits) > 0,
		"linux.resources.network":        r.Network != nil,
		"linux.resources.rdma":           len(r.Rdma) > 0,
		"linux.resources.unified":        len(r.Unified) > 0,

		"memory settings beyond limit and swap":        memory != specs.LinuxMemory{Limit: memory.Limit, Swap: memory.Swap},
		"cpu settings beyond shares, quota and period": cpu != specs.LinuxCPU{Shares: cpu.Shares, Quota: cpu.Quota, Period: cpu.Period},
	})
}

// deniesOne is true of the only device rule that there is a use for, as a container has just the nodes that it is given.
func deniesOne(d specs.LinuxDeviceCgroup) bool {
	return !d.Allow && d.Type == "c" && d.Major != nil && d.Minor != nil && d.Access == "rwm"
}

func validateProcess(p *specs.Process) error {
	if len(p.Args) == 0 {
		return errors.New("the process has no command")
	}
	return refuse(map[string]bool{
		"process.apparmorProfile": p.ApparmorProfile != "",
		"process.selinuxLabel":    p.SelinuxLabel != "",
		"process.oomScoreAdj":     p.OOMScoreAdj != nil,
		"process.scheduler":       p.Scheduler != nil,
		"process.ioPriority":      p.IOPriority != nil,
		"process.execCPUAffinity": p.ExecCPUAffinity != nil,
		"new privileges":          !p.NoNewPrivileges,
	})
}

// valueOf reads an optional section of a spec.
func valueOf[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}
