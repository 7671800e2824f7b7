package cluster

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/rollout"
	"yoq/internal/state"
)

// Assignments lists a node's, without their settings.
func (l *Leader) Assignments(id string) (all []wire.AssignmentSummary, err error) {
	err = l.locked(func() error {
		n := l.nodes[id]
		if n == nil {
			return noNode(id)
		}
		for _, id := range slices.Sorted(maps.Keys(n.placed)) {
			// An agent of another make starts whatever is pending.
			if p := l.placements[id]; p.Desired != state.Created || !n.foreign() {
				all = append(all, l.summarize(p, n))
			}
		}
		return nil
	})
	return all, err
}

// summarize needs the lock.
func (l *Leader) summarize(p *placement, n *node) wire.AssignmentSummary {
	role := p.role()
	s := wire.AssignmentSummary{
		ID: p.ID, Agent: n.id, Image: p.Config.Image, Command: strings.Join(p.Config.Args(), " "), HealthCheck: p.Config.Probe,
		CPU: p.CPU, MemoryMB: p.MemoryMB, GPUs: p.gpusOn(n.id), App: role.App, Kind: role.Kind, Name: role.Name,
	}
	c := l.describe(p, n)
	switch {
	case c.Status == engine.Running || c.Status == engine.Paused:
		s.Status = "running"
	case c.Status != engine.Stopped:
		s.Status = "pending"
	case c.ExitCode != 0 && p.Desired == state.Running:
		s.Status = "failed"
	default:
		s.Status = "stopped"
	}
	if c.Trouble != "" {
		s.Reason = &c.Trouble
	}
	if p.Config.Mesh != nil {
		addGang(&s, p.Config.Env)
	}
	return s
}

// addGang reads a rank's place from the variables that tell its program.
func addGang(s *wire.AssignmentSummary, env []string) {
	for _, variable := range env {
		name, value, _ := strings.Cut(variable, "=")
		number, _ := strconv.Atoi(value) // yoq has written those that count.
		switch name {
		case "RANK":
			s.GangRank = &number
		case "WORLD_SIZE":
			s.GangWorldSize = &number
		case "MASTER_ADDR":
			s.GangAddr = &value
		case "MASTER_PORT":
			s.GangPort = new(uint16(number))
		}
	}
}

// ReportStatus takes word of one assignment, from an agent whose heartbeats do not list them.
func (l *Leader) ReportStatus(id, key, assignment, status, reason string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	n, err := l.caller(id, key)
	if err != nil {
		return err
	} else if !n.placed[assignment] {
		return fmt.Errorf("assignment %.80q %w on this node", assignment, state.ErrNotFound)
	}
	p := l.placements[assignment]
	r := wire.Replica{ID: p.ID, Revision: p.Revision, Run: p.Run, Status: engine.Stopped, Started: p.Ordered}
	switch status {
	case "running":
		r.Status, r.Health.State = engine.Running, probe.Healthy
	case "failed":
		r.ExitCode, r.Failure = 1, rollout.Failure{Reason: rollout.ProcessFailed, Detail: cmp.Or(reason, "it failed")}
	case "stopped":
	default:
		return fmt.Errorf("the status is %.80q; give running, stopped or failed", status)
	}
	if n.replicas == nil {
		n.replicas = map[string]wire.Replica{}
	}
	maps.DeleteFunc(n.replicas, func(id string, _ wire.Replica) bool { return !n.placed[id] })
	n.replicas[p.ID], n.reported = r, true
	n.changed.fire()
	l.changed.fire()
	return nil
}
