package view

import (
	"fmt"
	"io"
	"slices"
	"time"

	"yoq/internal/cluster/wire"
)

var nodes = Listing[wire.Agent]{
	[]string{"ID", "HOST", "ADDRESS", "STATUS", "ROLE", "CPUS", "MEMORY", "CONTAINERS", "HEARD", "LABELS"},
	func(a wire.Agent) []string {
		heard := "-"
		if a.LastHeartbeat != 0 {
			heard = Since(time.Unix(a.LastHeartbeat, 0)) + " ago"
		}
		return []string{
			a.ID, a.Hostname, a.Address, a.Status, string(a.Role), fmt.Sprintf("%g/%g", a.CPUUsed, a.CPUCores),
			Memory(uint64(a.MemoryUsedMB)<<20) + "/" + Memory(uint64(a.MemoryMB)<<20), fmt.Sprint(a.Containers), heard, a.Labels,
		}
	},
}

// Nodes prints a table, and beneath it what is stuck on them.
func Nodes(w io.Writer, json bool, agents []wire.Agent) error {
	if err := nodes.Print(w, json, agents); err != nil || json {
		return err
	}
	return writeLines(w, slices.Concat(Map(agents, func(a wire.Agent) []string { return a.Stuck })...))
}

// Cluster prints one server's view.
func Cluster(w io.Writer, json bool, s wire.Status) error {
	if json && !s.Cluster {
		return JSON(w, map[string]bool{"cluster": false})
	} else if json {
		return JSON(w, s)
	} else if !s.Cluster {
		_, err := fmt.Fprintln(w, "This host is in no cluster.")
		return err
	}
	rows := [][]string{{"SERVER", "API", "ROLE"}}
	for _, server := range s.Servers {
		role := "voter"
		if s.LeaderID != nil && *s.LeaderID == server.ID {
			role = "leader"
		} else if !server.Voter {
			role = "catching up"
		}
		rows = append(rows, []string{fmt.Sprint(server.ID), server.API, role})
	}
	if _, err := fmt.Fprintf(w, "Server %d is a %s in term %d.\n", s.ID, s.Role, s.Term); err != nil {
		return err
	}
	return Table(w, rows)
}
