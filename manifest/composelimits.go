package manifest

import (
	"cmp"
	"fmt"
	"math"
	"strings"

	"yoq/internal/container"
	"yoq/internal/size"
)

// either parses a setting that has a key of its own and another under deploy.resources. It is zero if neither is set.
func either[N int64 | float32, T any](s composeService, key string, value N, deployKey string, deployValue N,
	parse func(string) (T, error)) (result T) {
	at, deployAt := s.at(key), s.at("deploy", "resources").Key(strings.Split(deployKey, ".")...)
	switch {
	case value == 0 && deployValue == 0:
		return result
	case value == 0:
		at, value = deployAt, deployValue
	case deployValue != 0 && deployValue != value:
		s.Errorf(at, "this differs from %s; keep one of them", deployAt[2:])
	}
	parsed, err := parse(fmt.Sprint(value)) // By way of text, a float32's 0.1 stays 0.1.
	if err != nil {
		s.Errorf(at, "%v", err)
		return result
	}
	return parsed
}

// limits are none by default, as in Docker.
func (s composeService) limits() (memory, pids int64, cpus float64) {
	c, deploy := s.config, orZero(orZero(s.config.Deploy).Resources.Limits)
	memory = either(s, "mem_limit", max(int64(c.MemLimit), 0), "limits.memory", int64(deploy.MemoryBytes), container.ParseMemory)
	pids = either(s, "pids_limit", c.PidsLimit, "limits.pids", deploy.Pids, container.ParsePids)
	cpus = either(s, "cpus", c.CPUS, "limits.cpus", float32(deploy.NanoCPUs), container.ParseCPUs)
	if c.CPUQuota > 0 {
		share, err := container.ParseCPUs(fmt.Sprint(float64(c.CPUQuota) / float64(cmp.Or(c.CPUPeriod, 100_000))))
		if err != nil {
			s.Errorf(s.at("cpu_quota"), "divided by cpu_period: %v", err)
		} else if cpus != 0 {
			s.Errorf(s.at("cpu_quota"), "cpus is set too; keep one of them")
		} else {
			cpus = share
		}
	}
	return cmp.Or(memory, container.Unlimited), cmp.Or(pids, container.Unlimited), cpus
}

func (s composeService) reservations() (milliCPUs, megabytes int64) {
	deploy := orZero(orZero(s.config.Deploy).Resources.Reservations)
	cpus := either(s, "", 0, "reservations.cpus", float32(deploy.NanoCPUs), container.ParseCPUs)
	memory := either(s, "mem_reservation", int64(s.config.MemReservation), "reservations.memory", int64(deploy.MemoryBytes), size.Parse)
	return cmp.Or(int64(math.Round(cpus*1000)), 1000), cmp.Or((memory+1<<20-1)>>20, 256)
}

// cpuWeight keeps the ratio to the default, which is 1024 shares or a weight of 100.
func (s composeService) cpuWeight() uint64 {
	if s.config.CPUShares <= 0 {
		return 0
	}
	return uint64(min(max(math.Round(float64(s.config.CPUShares)*100/1024), 1), 10000))
}

func (s composeService) ulimits() (ulimits []string) {
	for _, name := range sortedKeys(s.config.Ulimits) {
		if s.config.Ulimits[name] == nil {
			s.Errorf(s.at("ulimits", name), "no limit is given; write a number")
			continue
		}
		config := *s.config.Ulimits[name]
		ulimits = append(ulimits, fmt.Sprintf("%s=%d:%d", name, cmp.Or(config.Single, config.Soft), cmp.Or(config.Single, config.Hard)))
	}
	return ulimits
}
