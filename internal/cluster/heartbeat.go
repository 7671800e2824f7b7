package cluster

import (
	"cmp"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/rollout"
	"yoq/internal/state"
)

// Heartbeat takes a node's report.
func (l *Leader) Heartbeat(id, key string, beat wire.Heartbeat) (pulse wire.Pulse, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n, err := l.caller(id, key)
	if err != nil {
		return pulse, err
	}
	record := n.nodeRecord
	r := &record.Registration
	r.CPUCores, r.MemoryMB, record.Offline = cmp.Or(beat.CPUCores, r.CPUCores), cmp.Or(beat.MemoryMB, r.MemoryMB), false
	if record != n.nodeRecord {
		if err := normalize(r); err != nil {
			return pulse, err
		}
		l.storeNode(id, record)
	}
	// One that its sender gave up on may arrive after the next.
	if n.heard = time.Now(); beat.Process == "" || beat.Process != n.heartbeat.Process || beat.Serial > n.heartbeat.Serial {
		l.takeReport(n, beat)
	}
	return wire.Pulse{Status: n.state().String(), Peers: len(l.nodes), Leader: l.server.Self.API}, nil
}

// takeReport needs the lock.
func (l *Leader) takeReport(n *node, beat wire.Heartbeat) {
	defer n.changed.fire()
	if beat.Cursor.Epoch == l.epoch {
		n.lagging = n.lagging && beat.Cursor.Seq < l.due(n) && beat.Cursor.Seq <= n.acked
		n.acked = beat.Cursor.Seq
	}
	for _, app := range beat.Purged {
		if asked := n.purge[app]; asked != 0 && n.acked >= asked {
			l.seq++
			delete(n.purge, app)
			n.workSeq = l.seq
			l.submit(consensus.Change{Key: purgeKey(n.id, app)})
		}
	}
	l.room[n.index].GPUs.Machine = beat.GPUs
	same := n.reported && n.replicas != nil && reflect.DeepEqual(beat.Replicas, n.heartbeat.Replicas)
	if n.heartbeat, n.reported = beat, true; same || beat.Replicas == nil { // An agent of another make reports each by itself.
		return
	}
	n.replicas, n.skew = make(map[string]wire.Replica, len(beat.Replicas)), time.Until(beat.Sent)
	endpoints := []wire.Endpoint{}
	for _, r := range beat.Replicas {
		if n.replicas[r.ID] = r; r.Endpoint == nil || !l.ranges.Subnet(n.Number).Contains(r.Endpoint.Addr) {
			continue
		}
		ep := *r.Endpoint
		ep.Draining = ep.Draining || !n.placed[r.ID] // It is a duplicate that has yet to hear so.
		endpoints = append(endpoints, ep)
	}
	l.publish(n, endpoints)
	l.changed.fire()
}

// publish needs the lock.
func (l *Leader) publish(n *node, endpoints []wire.Endpoint) {
	if !reflect.DeepEqual(n.endpoints, endpoints) {
		l.endpointsSeq = l.share()
		n.endpoints, n.endpointsSeq = endpoints, l.endpointsSeq
		l.publishers = append(l.publishersBut(n), n)
	}
}

func (l *Leader) publishersBut(n *node) []*node {
	return slices.DeleteFunc(l.publishers, func(other *node) bool { return other == n })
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
