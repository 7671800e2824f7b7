package view

import (
	"fmt"
	"time"

	"yoq/internal/engine"
	"yoq/runtime"
)

// Stats is an entry of `stats --json`.
type Stats struct {
	ID          string  `json:"id"`
	Name        string  `json:"name"`
	CPUPercent  float64 `json:"cpu_pct"`
	MemoryBytes uint64  `json:"memory_bytes"`
	MemoryLimit *uint64 `json:"memory_limit"`
	PIDs        uint64  `json:"pids"`
	// Pressure has the keys cpu, memory and io, where the kernel reports them.
	Pressure map[string]float64 `json:"pressure"`
}

// NewStats returns a sample's JSON form.
func NewStats(sample engine.Sample) Stats {
	s := Stats{
		ID: sample.ID, Name: sample.Name, CPUPercent: sample.CPUPercent,
		MemoryBytes: sample.Memory, PIDs: sample.Tasks, Pressure: sample.Pressure,
	}
	if sample.MemoryLimit != 0 {
		s.MemoryLimit = &sample.MemoryLimit
	}
	return s
}

// StatsRow is what a template given to `stats --format` sees.
type StatsRow struct{ ID, Name, CPUPerc, MemUsage, MemPerc, PIDs, Pressure string }

// StatsTable is the default format of `stats`.
const StatsTable = `table {{.ID}}\t{{.Name}}\t{{.CPUPerc}}\t{{.MemUsage}}\t{{.MemPerc}}\t{{.PIDs}}\t{{.Pressure}}`

// StatsHeader heads a table of statistics.
var StatsHeader = StatsRow{"CONTAINER ID", "NAME", "CPU %", "MEM USAGE / LIMIT", "MEM %", "PIDS", "PSI CPU / MEM / IO"}

// Row returns s in words.
func (s Stats) Row() StatsRow {
	percent := func(share float64) string { return fmt.Sprintf("%.2f%%", share) }
	pressure := func(resource string) string {
		if share, ok := s.Pressure[resource]; ok {
			return percent(share)
		}
		return "-"
	}
	limit, used := "-", "-"
	if s.MemoryLimit != nil {
		limit, used = Memory(*s.MemoryLimit), percent(100*float64(s.MemoryBytes)/float64(*s.MemoryLimit))
	}
	return StatsRow{
		s.ID, s.Name, percent(s.CPUPercent), Memory(s.MemoryBytes) + " / " + limit, used, fmt.Sprint(s.PIDs),
		pressure("cpu") + " / " + pressure("memory") + " / " + pressure("io"),
	}
}

// Process is an entry of `top --json`.
type Process struct {
	PID         int     `json:"pid"`
	Parent      int     `json:"ppid"`
	HostPID     int     `json:"host_pid"`
	UID         int     `json:"uid"`
	CPUSeconds  float64 `json:"cpu_secs"`
	MemoryBytes uint64  `json:"memory_bytes"`
	Command     string  `json:"command"`
}

// NewProcess returns p's JSON form.
func NewProcess(p runtime.Process) Process {
	return Process{p.PID, p.Parent, p.HostPID, p.UID, p.CPUTime.Seconds(), p.Resident, p.Command}
}

// The listings of processes, and of the disk's use.
var (
	Processes = Listing[Process]{[]string{"UID", "PID", "PPID", "HOST PID", "TIME", "RSS", "CMD"}, func(p Process) []string {
		busy := time.Duration(p.CPUSeconds * float64(time.Second)).Round(time.Millisecond)
		return []string{
			fmt.Sprint(p.UID), fmt.Sprint(p.PID), fmt.Sprint(p.Parent), fmt.Sprint(p.HostPID), busy.String(), Memory(p.MemoryBytes), p.Command,
		}
	}}
	Disk = Listing[engine.DiskUsage]{[]string{"TYPE", "TOTAL", "ACTIVE", "SIZE", "RECLAIMABLE"}, func(u engine.DiskUsage) []string {
		return []string{u.Type, fmt.Sprint(u.Total), fmt.Sprint(u.Active), Size(u.Bytes), Size(u.Reclaimable)}
	}}
)
