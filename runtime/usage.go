package runtime

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"yoq/internal/proc"
)

// Process describes one process of a container. The ids are the container's.
type Process struct {
	PID, Parent, UID int
	HostPID          int
	CPUTime          time.Duration
	Resident         uint64
	Command          string

	stat proc.Stat
}

// Processes lists what runs in the container. It goes by the PID namespace,
// so it needs no cgroup.
func (c *Container) Processes() ([]Process, error) {
	ns, err := c.Open("ns/pid")
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	want, err := ns.Stat()
	if err != nil {
		return nil, err
	}
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	var found []Process
	inner := map[int]int{}
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if got, err := os.Stat(fmt.Sprintf("/proc/%d/ns/pid", pid)); err != nil || !os.SameFile(want, got) {
			continue
		}
		if p, err := describe(pid); err == nil { // or it has ended since
			found = append(found, p)
			inner[pid] = p.PID
		}
	}
	for i := range found {
		found[i].Parent = inner[found[i].stat.Parent]
	}
	slices.SortFunc(found, func(a, b Process) int { return a.PID - b.PID })
	return found, nil
}

func describe(pid int) (Process, error) {
	stat, err := proc.ReadStat(pid)
	if err != nil {
		return Process{}, err
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return Process{}, err
	}
	p := Process{HostPID: pid, CPUTime: stat.CPU, Resident: stat.Resident, Command: "[" + stat.Name + "]", stat: stat}
	for line := range strings.Lines(string(status)) {
		switch key, value, _ := strings.Cut(line, ":"); key {
		case "Uid":
			p.UID, _ = strconv.Atoi(strings.Fields(value)[1])
		case "NSpid":
			ids := strings.Fields(value)
			p.PID, _ = strconv.Atoi(ids[len(ids)-1])
		}
	}
	if idMap, err := os.ReadFile(fmt.Sprintf("/proc/%d/uid_map", pid)); err == nil {
		p.UID = innerID(p.UID, string(idMap))
	}
	if args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)); len(args) > 0 {
		p.Command = string(bytes.ReplaceAll(bytes.TrimRight(args, "\x00"), []byte{0}, []byte{' '}))
	}
	return p, nil
}

func innerID(id int, idMap string) int {
	for line := range strings.Lines(idMap) {
		var inner, outer, size int
		if _, err := fmt.Sscan(line, &inner, &outer, &size); err == nil && id >= outer && id < outer+size {
			return inner + id - outer
		}
	}
	return id
}

// Usage is what a container consumes.
type Usage struct {
	CPUTime     time.Duration
	Memory      uint64
	MemoryLimit uint64 // zero if there is none
	Tasks       uint64
	// Pressure is, for "cpu", "memory" and "io", the percentage of the last ten
	// seconds in which some task waited. It needs a v2 cgroup and PSI.
	Pressure map[string]float64
	// FullPressure is the same for the time in which all tasks waited.
	FullPressure map[string]float64
}

// Usage reads the container's cgroups, and sums over its processes for
// whatever they do not count.
func (c *Container) Usage() (Usage, error) {
	group := c.state.Cgroup
	u := Usage{Pressure: map[string]float64{}, FullPressure: map[string]float64{}}
	for _, resource := range []string{"cpu", "memory", "io"} {
		if some, full, ok := group.Pressure(resource); ok {
			u.Pressure[resource], u.FullPressure[resource] = some, full
		}
	}
	var hasCPU, hasMemory, hasTasks bool
	u.CPUTime, hasCPU = group.CPUTime()
	u.Memory, u.MemoryLimit, hasMemory = group.Memory()
	u.Tasks, hasTasks = group.Tasks()
	if hasCPU && hasMemory && hasTasks {
		return u, nil
	}
	processes, err := c.Processes()
	for _, p := range processes {
		if !hasCPU {
			u.CPUTime += p.stat.CPU + p.stat.Reaped
		}
		if !hasMemory {
			u.Memory += p.Resident
		}
		if !hasTasks {
			u.Tasks += p.stat.Threads
		}
	}
	return u, err
}
