package view

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"yoq/internal/app"
	"yoq/internal/engine"
	"yoq/manifest"
	"yoq/network"
)

// Statuses writes a table of workloads: with each one's containers if verbose,
// and beneath it what is wrong.
func Statuses(w io.Writer, statuses []app.Status, verbose bool) error {
	rows := [][]string{{"APP", "NAME", "STATUS", "HEALTH", "REPLICAS", "CPU", "MEMORY", "UPTIME", "PORTS"}}
	var notes []string
	for _, s := range statuses {
		rows = append(rows, statusRow(s))
		if verbose {
			for _, c := range s.Containers {
				rows = append(rows, []string{"", "  " + c.Name, describeStatus(c) + onNode(c), "", "", "", "", "", ""})
			}
		}
		if s.Cause != "" {
			notes = append(notes, s.Name+": "+s.Cause)
		}
		for _, a := range s.Alerts {
			notes = append(notes, fmt.Sprintf("%s: %s is firing (%s): %g, against a threshold of %g, for %s",
				s.Name, a.Metric, a.Severity, *a.Current, a.Threshold, time.Since(time.Unix(a.FiredAt, 0)).Truncate(time.Second)))
		}
	}
	if err := Table(w, rows); err != nil {
		return err
	}
	return writeLines(w, notes)
}

func statusRow(s app.Status) []string {
	status, cpu, memory, uptime := s.Status, "-", "-", "-"
	if s.Running > 0 {
		cpu, memory, uptime = fmt.Sprintf("%.1f%%", s.CPUPercent), Memory(s.Memory), (time.Duration(s.Uptime) * time.Second).String()
	} else if s.NextRun != 0 {
		status += ", next in " + time.Until(time.Unix(s.NextRun, 0)).Round(time.Second).String()
	}
	replicas := fmt.Sprintf("%d/%d", s.Running, s.Desired)
	return []string{s.App, s.Name, status, orDash((*string)(s.Health)), replicas, cpu, memory, uptime, portsOf(s.Containers)}
}

func onNode(c engine.Container) string {
	if c.Node == "" {
		return ""
	}
	return " on " + c.Node
}

// Decoded returns what [Statuses] shows of a status that was read from JSON.
func (s Status) Decoded() app.Status {
	s.Status.Containers = Map(s.Containers, func(v Container) engine.Container {
		c := engine.Container{Status: v.Status, Ports: v.Ports, Node: v.Node}
		c.Name, c.OOMKilled, c.Health.State = v.Name, v.OOMKilled, v.Health
		c.Started, c.Finished = time.Unix(*cmp.Or(v.StartedAt, &v.CreatedAt), 0), time.Unix(*cmp.Or(v.FinishedAt, &v.CreatedAt), 0)
		c.ExitCode = *cmp.Or(v.ExitCode, new(0))
		return c
	})
	return s.Status
}

func portsOf(containers []engine.Container) string {
	var ports []string
	for _, c := range containers {
		ports = append(ports, Map(c.Ports, network.Port.String)...)
	}
	slices.Sort(ports)
	return strings.Join(slices.Compact(ports), ", ")
}

// Status is an entry of `status --json`.
type Status struct {
	app.Status
	Containers []Container `json:"containers,omitempty"`
}

// NewStatuses returns the JSON form of statuses, with their containers if verbose.
func NewStatuses(statuses []app.Status, verbose bool) []Status {
	return Map(statuses, func(s app.Status) Status {
		if !verbose {
			s.Containers = nil
		}
		return Status{s, Map(s.Containers, NewContainer)}
	})
}

// Diff writes what an apply would change.
func Diff(w io.Writer, d app.Diff) error {
	var text strings.Builder
	for _, c := range d.Changes {
		sign := cmp.Or(map[string]string{"create": "+", "update": "~", "delete": "-"}[c.Change], "=")
		fmt.Fprintf(&text, "%s %s %s: %s", sign, c.Kind, c.Name, c.Change)
		if len(c.Keys) > 0 {
			fmt.Fprintf(&text, " (%s)", strings.Join(c.Keys, ", "))
		}
		text.WriteByte('\n')
	}
	_, err := fmt.Fprintf(w, "%s%s: %d to add, %d to change, %d to remove\n",
		&text, d.App, d.Summary["create"], d.Summary["update"], d.Summary["delete"])
	return err
}

// AppContent counts an app's workloads.
func AppContent(s manifest.Snapshot) string {
	var counts []string
	add := func(n int, noun string) {
		if n > 0 {
			counts = append(counts, count(n, noun))
		}
	}
	add(len(s.Services), "service")
	add(len(s.Workers), "worker")
	add(len(s.Crons), "cron")
	add(len(s.TrainingJobs), "training job")
	return cmp.Or(strings.Join(counts, ", "), "nothing to run")
}
