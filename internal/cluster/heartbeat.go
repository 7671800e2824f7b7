package cluster

import (
	"cmp"
	"reflect"
	"slices"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
)

// Heartbeat takes a node's report, and keeps what that points to.
func (l *Leader) Heartbeat(id, key string, beat wire.Heartbeat) (wire.Pulse, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n, err := l.caller(id, key)
	if err := cmp.Or(err, checkUsage(beat.Usage)); err != nil {
		return wire.Pulse{}, err
	}
	if at := n.Registration.Address; !n.foreign() && beat.Address != "" && withoutPort(beat.Address) != at {
		return wire.Pulse{}, TwinError{n.id, at}
	}
	record := n.nodeRecord
	record.Offline = false
	r := &record.Registration
	r.CPUCores, r.MemoryMB = cmp.Or(beat.CPUCores, r.CPUCores), cmp.Or(beat.MemoryMB, r.MemoryMB)
	if beat.GPUCount != nil {
		r.GPUCount = *beat.GPUCount
	}
	if record != n.nodeRecord {
		if err := normalize(r); err != nil {
			return wire.Pulse{}, err
		}
		l.storeNode(id, record)
	}
	n.heard = time.Now()
	// One that its sender gave up on may arrive after the next.
	overtaken := beat.Process != "" && beat.Process == n.heartbeat.Process && beat.Serial <= n.heartbeat.Serial
	if !overtaken {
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
	l.takeUsage(n, beat.Usage)
	l.takeGPUs(n, beat.GPUs)
	same := n.reported && n.replicas != nil && reflect.DeepEqual(beat.Replicas, n.heartbeat.Replicas)
	n.heartbeat, n.reported = beat, true
	if !same && beat.Replicas != nil { // An agent of another make reports each by itself.
		n.skew = time.Until(beat.Sent)
		l.takeReplicas(n, beat.Replicas)
	}
}

// takeReplicas needs the lock.
func (l *Leader) takeReplicas(n *node, replicas []wire.Replica) {
	n.replicas = make(map[string]wire.Replica, len(replicas))
	endpoints := []wire.Endpoint{}
	for _, r := range replicas {
		n.replicas[r.ID] = r
		if r.Endpoint == nil || !l.ranges.Subnet(n.Number).Contains(r.Endpoint.Addr) {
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
