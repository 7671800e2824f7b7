package cgroup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"strconv"

	"github.com/opencontainers/runtime-spec/specs-go"
)

// UndelegatedError reports a limit whose controller we may not use.
type UndelegatedError struct{ Controller string }

func (e *UndelegatedError) Error() string {
	return fmt.Sprintf("the %s cgroup controller is not delegated to this user, so its limit would not bind; "+
		"run as root, or on cgroup v2 in a systemd user session with Delegate=cpu memory pids set for user@.service", e.Controller)
}

// Limit applies required, which must bind, and fills its gaps from defaults
// where the controller is ours to use.
func (g Group) Limit(required, defaults specs.LinuxResources) error {
	return cmp.Or(
		limit("memory", required.Memory, defaults.Memory, g.limitMemory),
		limit("pids", required.Pids, defaults.Pids, g.limitPids),
		limit("cpu", required.CPU, defaults.CPU, g.limitCPU),
	)
}

func limit[T any](controller string, required, fallback *T, apply func(T) error) error {
	if required == nil && fallback == nil {
		return nil
	}
	value := required
	if value == nil {
		value = fallback
	}
	err := apply(*value)
	switch {
	case !errors.Is(err, fs.ErrNotExist):
		return err
	case required != nil:
		return &UndelegatedError{controller}
	}
	return nil
}

func number(n int64) string { return strconv.FormatInt(n, 10) }

// orMax spells a negative limit, which means none, as v2 does.
func orMax(n int64) string {
	if n < 0 {
		return "max"
	}
	return number(n)
}

func (g Group) limitMemory(m specs.LinuxMemory) error {
	if m.Limit == nil {
		return nil
	}
	v1 := g.V1["memory"]
	var err error
	if v1 != "" {
		err = write(v1, "memory.limit_in_bytes", number(*m.Limit))
	} else {
		err = write(g.Unified, "memory.max", orMax(*m.Limit))
	}
	if err != nil || m.Swap == nil || *m.Swap < 0 {
		return err
	}
	// The spec, like v1, counts memory and swap together.
	if v1 != "" {
		err = write(v1, "memory.memsw.limit_in_bytes", number(*m.Swap))
	} else {
		err = write(g.Unified, "memory.swap.max", number(*m.Swap-*m.Limit))
	}
	if errors.Is(err, fs.ErrNotExist) { // The kernel does not account for swap.
		return nil
	}
	return err
}

func (g Group) limitPids(p specs.LinuxPids) error {
	if p.Limit == nil {
		return nil
	}
	return write(g.dirOf("pids"), "pids.max", orMax(*p.Limit))
}

func (g Group) dirOf(controller string) string {
	if dir := g.V1[controller]; dir != "" {
		return dir
	}
	return g.Unified
}

// weightOf converts v1 shares so that the defaults, 1024 and 100, correspond.
func weightOf(shares uint64) int64 {
	return min(max((int64(shares)*100+512)/1024, 1), 10000)
}

func (g Group) limitCPU(c specs.LinuxCPU) error {
	period := int64(100_000)
	if c.Period != nil {
		period = int64(*c.Period)
	}
	var weightErr, quotaErr error
	if v1 := g.V1["cpu"]; v1 != "" {
		if c.Shares != nil {
			weightErr = write(v1, "cpu.shares", number(int64(*c.Shares)))
		}
		if c.Quota != nil {
			quotaErr = cmp.Or(write(v1, "cpu.cfs_period_us", number(period)), write(v1, "cpu.cfs_quota_us", number(*c.Quota)))
		}
	} else {
		if c.Shares != nil {
			weightErr = write(g.Unified, "cpu.weight", number(weightOf(*c.Shares)))
		}
		if c.Quota != nil {
			quotaErr = write(g.Unified, "cpu.max", orMax(*c.Quota)+" "+number(period))
		}
	}
	return cmp.Or(weightErr, quotaErr)
}
