package runtime

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/privilege"
	"yoq/runtime/internal/stage"
)

// planProcess gives up privilege inside the container's root. Each op needs
// something that a later one takes away.
func planProcess(plan *stage.Plan, p *specs.Process, filter []byte, hasStdin bool) error {
	if err := validateProcess(p); err != nil {
		return err
	}
	bounding, sets, err := capabilitiesOf(valueOf(p.Capabilities))
	if err != nil {
		return err
	}
	for _, limit := range p.Rlimits {
		resource, err := privilege.Rlimit(limit.Type)
		if err != nil {
			return err
		}
		plan.Add(stage.Rlimit, "set "+limit.Type, stage.Numbers{uint64(resource), limit.Soft, limit.Hard})
	}
	mask := uint32(0o022)
	if p.User.Umask != nil {
		mask = *p.User.Umask
	}
	plan.Add(stage.Umask, "set the umask", stage.Numbers{uint64(mask)})
	plan.Add(stage.Chdir, "enter the working directory "+p.Cwd, stage.Numbers{}, cmp.Or(p.Cwd, "/"))
	plan.Add(stage.Bound, "drop capabilities", stage.Numbers{bounding})

	// A namespace with a single id may not change its groups, and has no others.
	if policy, _ := os.ReadFile("/proc/self/setgroups"); !bytes.HasPrefix(policy, []byte("deny")) {
		var groups []string
		for _, gid := range p.User.AdditionalGids {
			groups = append(groups, strconv.FormatUint(uint64(gid), 10))
		}
		plan.Add(stage.Groups, "join groups "+strings.Join(groups, ","), stage.Numbers{}, groups...)
	}
	plan.Add(stage.User, fmt.Sprintf("become user %d:%d", p.User.UID, p.User.GID), stage.Numbers{uint64(p.User.UID), uint64(p.User.GID)})
	plan.Add(stage.Capabilities, "set capabilities", sets)
	plan.Add(stage.Prctl, "set no_new_privs", stage.Numbers{unix.PR_SET_NO_NEW_PRIVS, 1})

	// After the change of user, so that a pty is theirs; last but the filter,
	// because this closes every other descriptor and the reply carries the master.
	switch size := valueOf(p.ConsoleSize); {
	case p.Terminal:
		plan.Add(stage.Terminal, "open a terminal", stage.Numbers{uint64(size.Height), uint64(size.Width)})
	case hasStdin:
		plan.Add(stage.Stdio, "connect standard streams", stage.Numbers{1})
	default:
		plan.Add(stage.Stdio, "connect standard streams", stage.Numbers{0})
	}
	if filter != nil {
		plan.Add(stage.Seccomp, "load the seccomp filter", stage.Numbers{uint64(len(filter))}, string(filter))
	}
	return nil
}

// raiseHardLimits does from outside what no process in a user namespace may.
// If we may not either, the child's own attempt reports it.
func raiseHardLimits(pid int, limits []specs.POSIXRlimit) {
	for _, limit := range limits {
		var current unix.Rlimit
		if resource, err := privilege.Rlimit(limit.Type); err == nil && unix.Prlimit(pid, resource, nil, &current) == nil && limit.Hard > current.Max {
			_ = unix.Prlimit(pid, resource, &unix.Rlimit{Cur: current.Cur, Max: limit.Hard}, nil)
		}
	}
}

// capabilitiesOf returns the bounding set, and the others in the order of stage.Capabilities.
func capabilitiesOf(c specs.LinuxCapabilities) (bounding uint64, sets stage.Numbers, err error) {
	for i, names := range [][]string{c.Effective, c.Permitted, c.Inheritable, c.Ambient} {
		if sets[i], err = privilege.CapabilityMask(names); err != nil {
			return 0, sets, err
		}
	}
	bounding, err = privilege.CapabilityMask(c.Bounding)
	return bounding, sets, err
}

// planExec starts the program, beneath a reaping PID 1 if init is set.
func planExec(p *specs.Process, init bool) stage.Plan {
	var plan stage.Plan
	if init {
		plan.Add(stage.Init, "start init", stage.Numbers{})
	}
	search := "/bin:/usr/bin" // as execvp(3)
	for _, variable := range p.Env {
		if value, ok := strings.CutPrefix(variable, "PATH="); ok {
			search = value
		}
	}
	command := slices.Concat([]string{search}, p.Args, p.Env)
	plan.Add(stage.Exec, fmt.Sprintf("run %q", p.Args[0]), stage.Numbers{uint64(len(p.Args))}, command...)
	return plan
}
