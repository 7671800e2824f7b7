package cluster

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/gpu"
	"yoq/internal/state"
)

// A nodeRecord is what is stored of a node.
type nodeRecord struct {
	Registration wire.Registration `json:"registration"`
	Number       int               `json:"number"`
	// Password is empty for a node that has no key, and so gets no secrets.
	Password string `json:"password,omitempty"`
	// Server is the id of the server whose own node it is, if any.
	Server   uint64 `json:"server,omitempty"`
	Labels   string `json:"labels,omitempty"`
	Draining bool   `json:"draining,omitempty"`
	Offline  bool   `json:"offline,omitempty"`
}

// A node is a record, and what this leader has heard.
type node struct {
	nodeRecord
	id     string
	index  int
	placed idSet
	purge  map[string]uint64 // by app: the seq at which it was asked

	// calm is set while none of its containers is moving, or should be.
	calm bool

	heard    time.Time
	reported bool
	// lagging is set if it is not to be waited for until it is heard again.
	lagging   bool
	heartbeat wire.Heartbeat
	skew      time.Duration // of its clock against ours
	replicas  map[string]wire.Replica
	endpoints []wire.Endpoint
	// usage is its own account, and unplaced the part of that which no placement explains.
	usage    wire.Usage
	unplaced scheduler.Resources

	workSeq, endpointsSeq, acked uint64
	// changed fires at its work, its reports and its state.
	changed signal
}

func (r nodeRecord) state() scheduler.State {
	switch {
	case r.Offline:
		return scheduler.Offline
	case r.Draining:
		return scheduler.Draining
	}
	return scheduler.Active
}

// foreign is true of an agent of another make. It has no key, and so no orders:
// it polls for its assignments, and tells only of each one's start and end.
func (r nodeRecord) foreign() bool { return r.Password == "" }

func (r nodeRecord) host() netip.Addr {
	addr, _ := netip.ParseAddr(r.Registration.Address) // It was checked.
	return addr
}

// setNode needs the lock, and stores nothing.
func (l *Leader) setNode(id string, record nodeRecord) *node {
	n := l.nodes[id]
	if n == nil {
		n = &node{id: id, index: len(l.room), placed: idSet{}, purge: map[string]uint64{}, heard: time.Now(), workSeq: l.seq}
		l.nodes[id] = n
		l.room = append(l.room, scheduler.Node{ID: id, GPUs: scheduler.Inventory{Uses: gpu.Uses{}}})
	}
	if n.Registration != record.Registration || n.Server != record.Server {
		l.peers, l.peersSeq = nil, l.share()
	}
	n.nodeRecord, n.calm = record, false
	if n.Offline {
		n.replicas = nil
		l.takeUsage(n, wire.Usage{})
		l.publish(n, []wire.Endpoint{})
	}
	r, room := record.Registration, &l.room[n.index]
	room.Capacity = scheduler.Resources{CPU: int64(r.CPUCores * 1000), MemoryMB: r.MemoryMB, Containers: int64(l.ranges.MaxContainers())}
	room.Labels, _ = scheduler.ParseLabels(record.Labels)
	if room.Labels != nil && r.Region != "" {
		room.Labels["region"] = cmp.Or(room.Labels["region"], r.Region)
	}
	room.State = record.state()
	if r.Role == wire.RoleServer {
		room.State = scheduler.Idle
	}
	n.changed.fire()
	l.changed.fire()
	return n
}

// unsetNode needs the lock, and undoes [Leader.setNode]. The last node takes n's index.
func (l *Leader) unsetNode(n *node) {
	last := len(l.room) - 1
	l.nodes[l.room[last].ID].index = n.index
	l.room[n.index] = l.room[last]
	l.room = l.room[:last]
	delete(l.nodes, n.id)
	l.publishers = l.publishersBut(n)
	l.peers, l.peersSeq = nil, l.share()
	n.Offline = true // for those who wait for it
	n.changed.fire()
}

// storeNode needs the lock.
func (l *Leader) storeNode(id string, record nodeRecord) *node {
	if n := l.nodes[id]; n != nil && n.nodeRecord == record {
		return n
	}
	l.submit(consensus.Put(nodeTable+"/"+id, record))
	return l.setNode(id, record)
}

// last returns what a node last said of a container, even if it has since gone offline.
func (n *node) last(id string) wire.Replica {
	if i := slices.IndexFunc(n.heartbeat.Replicas, func(r wire.Replica) bool { return r.ID == id }); i >= 0 {
		return n.heartbeat.Replicas[i]
	}
	return n.replicas[id]
}

// owes reports whether n has yet to say what it has made of p.
func (n *node) owes(p *placement) bool {
	r := n.replicas[p.ID]
	if n.foreign() {
		return p.Desired == state.Running && r.Run != p.Run
	}
	return r.Revision < p.Revision
}
