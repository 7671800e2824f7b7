package container

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/internal/privilege"
	"yoq/internal/size"
)

// Limits are the resource limits that were asked for. Zero means the default,
// and Unlimited that there is to be none.
type Limits struct {
	Memory    int64   `json:"memory"`
	Pids      int64   `json:"pids"`
	CPUWeight uint64  `json:"cpu_weight"`
	CPUs      float64 `json:"cpus"`
}

// The limits of a container that asks for none.
const (
	DefaultMemory = 512 << 20
	DefaultPids   = 4096
)

// Unlimited lifts a default limit.
const Unlimited = -1

// Resources returns the limits that must bind, and those that apply only if
// cgroups allow.
func (l Limits) Resources() (required, defaults specs.LinuxResources) {
	required.Memory, defaults.Memory = pick(l.Memory, DefaultMemory, func(n int64) *specs.LinuxMemory {
		return &specs.LinuxMemory{Limit: &n, Swap: &n} // No swap, or the limit would only slow it down.
	})
	required.Pids, defaults.Pids = pick(l.Pids, DefaultPids, func(n int64) *specs.LinuxPids { return &specs.LinuxPids{Limit: &n} })
	if l.CPUWeight != 0 || l.CPUs != 0 {
		required.CPU = new(specs.LinuxCPU)
	}
	if l.CPUWeight != 0 {
		required.CPU.Shares = new(l.CPUWeight * 1024 / 100)
	}
	if l.CPUs != 0 {
		period := 100_000.0 // microseconds
		if l.CPUs < 0.01 {  // The kernel's least quota is a millisecond.
			period = 1_000_000
		}
		required.CPU.Period, required.CPU.Quota = new(uint64(period)), new(int64(math.Round(l.CPUs*period)))
	}
	return required, defaults
}

func pick[T any](asked, fallback int64, limit func(int64) *T) (required, byDefault *T) {
	switch asked {
	case Unlimited:
		return nil, nil
	case 0:
		return nil, limit(fallback)
	}
	return limit(asked), nil
}

// ParseMemory parses a memory limit. As in Docker, 0 means none.
func ParseMemory(s string) (int64, error) {
	n, err := size.Parse(s)
	switch {
	case err == nil && n == 0:
		return Unlimited, nil
	case err == nil && n < 4<<20:
		return 0, fmt.Errorf("%s is too little memory; the least is 4m", s)
	}
	return n, err
}

const defaultShmSize = 64 << 20

// ParseShmSize parses the size of /dev/shm. As in Docker 0 means the default; to tmpfs it would mean no limit.
func ParseShmSize(s string) (int64, error) {
	n, err := size.Parse(s)
	return cmp.Or(n, defaultShmSize), err
}

// ParsePids parses a limit on processes; -1 means none.
func ParsePids(s string) (int64, error) {
	const kernelMax = 4 << 20
	n, err := strconv.ParseInt(s, 10, 64)
	if err != nil || n != Unlimited && (n < 1 || n > kernelMax) {
		return 0, fmt.Errorf("want a number from 1 to %d, or -1 for no limit", kernelMax)
	}
	return n, nil
}

// ParseCPUWeight parses a cgroup v2 weight.
func ParseCPUWeight(s string) (uint64, error) {
	n, err := strconv.ParseUint(s, 10, 64)
	if err != nil || n < 1 || n > 10000 {
		return 0, fmt.Errorf("want a weight from 1 to 10000, not %q", s)
	}
	return n, nil
}

// ParseCPUs parses a number of processors.
func ParseCPUs(s string) (float64, error) {
	n, err := strconv.ParseFloat(s, 64)
	if err != nil || math.IsNaN(n) || n < 0.001 || n > 1024 {
		return 0, fmt.Errorf("want a number of processors from 0.001 to 1024, not %q", s)
	}
	return n, nil
}

// ParseUlimit parses "name=soft[:hard]"; -1 means no limit.
func ParseUlimit(s string) (specs.POSIXRlimit, error) {
	name, values, _ := strings.Cut(s, "=")
	limit := specs.POSIXRlimit{Type: "RLIMIT_" + strings.ToUpper(name)}
	if _, err := privilege.Rlimit(limit.Type); err != nil {
		return limit, err
	}
	parse := func(s string) (uint64, error) {
		if s == "-1" || s == "unlimited" {
			return math.MaxUint64, nil
		}
		return strconv.ParseUint(s, 10, 64)
	}
	soft, hard, both := strings.Cut(values, ":")
	if !both {
		hard = soft
	}
	var softErr, hardErr error
	limit.Soft, softErr = parse(soft)
	limit.Hard, hardErr = parse(hard)
	if softErr != nil || hardErr != nil || limit.Soft > limit.Hard {
		return limit, fmt.Errorf("bad limit %q; write %s=soft[:hard], with soft at most hard", s, name)
	}
	return limit, nil
}

// LogLimits bound a container's log.
type LogLimits struct {
	MaxSize  int64 `json:"max_size"`
	MaxFiles int   `json:"max_files"`
}

// Set applies "max-size=SIZE" or "max-file=COUNT".
func (l *LogLimits) Set(option string) (err error) {
	switch key, value, _ := strings.Cut(option, "="); key {
	case "max-size":
		if l.MaxSize, err = size.Parse(value); err == nil && l.MaxSize >= 1024 {
			return nil
		}
	case "max-file":
		if l.MaxFiles, err = strconv.Atoi(value); err == nil && l.MaxFiles >= 1 {
			return nil
		}
	}
	return fmt.Errorf("bad log option %q; write max-size=SIZE (1k or more) or max-file=COUNT", option)
}
