package cluster

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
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
		l.nodes[id], l.room = n, append(l.room, scheduler.Node{ID: id, GPUs: scheduler.Inventory{Uses: gpu.Uses{}}})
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
	if room.Labels, _ = scheduler.ParseLabels(record.Labels); room.Labels != nil && r.Region != "" {
		room.Labels["region"] = cmp.Or(room.Labels["region"], r.Region)
	}
	if room.State = record.state(); r.Role == wire.RoleServer {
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

// ErrImpostor reports that a request for a node lacks that node's key.
var ErrImpostor = errors.New("only that agent may ask this, with its key")

// find needs the lock. It takes an id or, from an operator, a host name or the start of an id.
func (l *Leader) find(ref string) (*node, error) {
	if n := l.nodes[ref]; n != nil {
		return n, nil
	}
	var found []*node
	for _, n := range l.nodes {
		if len(ref) >= 3 && strings.HasPrefix(n.id, ref) || n.Registration.Hostname == ref || n.Registration.Address == ref {
			found = append(found, n)
		}
	}
	if len(found) > 1 {
		return nil, fmt.Errorf("%d nodes go by %.80q; give an id from `yoq nodes`", len(found), ref)
	} else if len(found) == 0 {
		return nil, noNode(ref)
	}
	return found[0], nil
}

func noNode(ref string) error {
	return fmt.Errorf("node %.80q %w; `yoq nodes` lists them", ref, state.ErrNotFound)
}

// caller needs the lock. It returns the node that a request is from.
func (l *Leader) caller(id, key string) (*node, error) {
	n := l.nodes[id]
	if n == nil {
		return nil, noNode(id)
	} else if !n.foreign() && subtle.ConstantTimeCompare([]byte(n.Password), []byte(wire.Password(key))) != 1 {
		return nil, ErrImpostor
	}
	return n, nil
}

// These bound what a node may say that it has. Choosing among GPUs is far from linear.
const (
	maxCPUs     = 1 << 20
	maxMemoryMB = 1 << 40
	maxGPUs     = 128
)

func normalize(r *wire.Registration) error {
	if host, _, err := net.SplitHostPort(r.Address); err == nil {
		r.Address = host
	}
	r.Token, r.Role = "", cmp.Or(r.Role, wire.RoleBoth)
	r.AgentAPIPort, r.WGListenPort = cmp.Or(r.AgentAPIPort, wire.AgentPort), cmp.Or(r.WGListenPort, wire.WireGuardPort)
	_, labelsErr := scheduler.ParseLabels(r.Labels)
	_, keyErr := wgtypes.ParseKey(r.WGPublicKey)
	switch addr, err := netip.ParseAddr(r.Address); {
	case err != nil || addr.IsUnspecified() || addr.Zone() != "":
		return fmt.Errorf("the address is %.80q; give the IP address at which the other nodes reach this one", r.Address)
	case r.CPUCores < 0.001 || r.CPUCores > maxCPUs || r.MemoryMB < 1 || r.MemoryMB > maxMemoryMB:
		return errors.New("cpu_cores and memory_mb must be above 0; give what the node has")
	case r.GPUCount < 0 || r.GPUCount > maxGPUs:
		return fmt.Errorf("gpu_count is %d; give from 0 to %d", r.GPUCount, maxGPUs)
	case r.WGPublicKey != "" && keyErr != nil:
		return errors.New("wg_public_key is not a key; give 32 bytes in base64")
	case r.MTU != 0 && r.MTU < 680:
		return fmt.Errorf("an MTU of %d leaves no room for WireGuard; use a link that has 680 or more", r.MTU)
	case !slices.Contains([]wire.Role{wire.RoleAgent, wire.RoleServer, wire.RoleBoth}, r.Role):
		return fmt.Errorf("the role is %.80q; give agent, server or both", r.Role)
	case len(r.Region)+len(r.Hostname)+len(r.Version)+len(r.GPUModel) > 1024:
		return errors.New("the node's names are over the limit of 1 KiB; shorten them")
	}
	return labelsErr
}

// Register adds a node, or updates the one with this key. server is the id of the server that it is part of, if any.
func (l *Leader) Register(r wire.Registration, key string, server uint64) (welcome wire.Welcome, err error) {
	if err := normalize(&r); err != nil {
		return welcome, err
	}
	id, record := engine.RandomHex(6), nodeRecord{}
	if key != "" {
		id, record.Password = wire.NodeID(key), wire.Password(key)
	}
	err = l.locked(func() (err error) {
		if n, known := l.nodes[id]; known {
			if _, err := l.caller(id, key); err != nil {
				return err
			}
			record = n.nodeRecord
		}
		taken := make([]bool, len(l.nodes)+2)
		for _, n := range l.nodes {
			if n.id != id && r.WGPublicKey != "" && n.Registration.WGPublicKey == r.WGPublicKey {
				return fmt.Errorf("node %s has that WireGuard key; give each node its own", n.id)
			} else if n.Number < len(taken) {
				taken[n.Number] = true
			}
		}
		if record.Number = cmp.Or(record.Number, 1+slices.Index(taken[1:], false)); record.Number > l.ranges.MaxNodes() {
			return fmt.Errorf("the cluster's address ranges hold %d nodes; `yoq nodes rm` frees one's, and a new cluster can have wider ranges", l.ranges.MaxNodes())
		}
		if r.Labels != record.Registration.Labels { // Otherwise those that the API has set stay.
			record.Labels = r.Labels
		}
		record.Registration, record.Server = r, server
		l.storeNode(id, record).heard = time.Now()
		welcome = wire.Welcome{ID: id, Number: record.Number, OverlayIP: l.ranges.Addr(record.Number), Ranges: l.ranges, Peers: []wire.Peer{}, GossipSeeds: []string{}}
		for _, n := range l.nodes {
			if p := l.peerOf(n); p.Hub && p.PublicKey != "" {
				welcome.Peers, welcome.GossipSeeds = append(welcome.Peers, p), append(welcome.GossipSeeds, p.Gossip.String())
			}
		}
		return nil
	})
	return welcome, err
}

func (l *Leader) peerOf(n *node) wire.Peer {
	r := n.Registration
	return wire.Peer{
		Number: n.Number, ID: n.id, PublicKey: r.WGPublicKey, Endpoint: netip.AddrPortFrom(n.host(), r.WGListenPort),
		OverlayIP: l.ranges.Addr(n.Number), Subnet: l.ranges.Subnet(n.Number), Gossip: netip.AddrPortFrom(n.host(), cmp.Or(r.GossipPort, wire.GossipPort)),
		MTU: r.MTU, Hub: n.Server != 0 || r.Role == wire.RoleServer, Standby: r.Role == wire.RoleBoth,
	}
}

// peerList needs the lock. The result is shared.
func (l *Leader) peerList() []wire.Peer {
	if l.peers == nil {
		for _, n := range l.nodes {
			if n.Registration.WGPublicKey != "" {
				l.peers = append(l.peers, l.peerOf(n))
			}
		}
		slices.SortFunc(l.peers, func(a, b wire.Peer) int { return a.Number - b.Number })
	}
	return l.peers
}

// Peers lists the nodes on the overlay, by number.
func (l *Leader) Peers() (peers []wire.Peer, err error) {
	err = l.locked(func() error {
		peers = slices.Clone(l.peerList())
		return nil
	})
	return peers, err
}

// Agents lists the nodes by number: all, or without the servers' own that run nothing.
func (l *Leader) Agents(all bool) (agents []wire.Agent, err error) {
	err = l.locked(func() error {
		for _, n := range l.nodes {
			if all || n.Server == 0 || n.Registration.Role != wire.RoleServer {
				agents = append(agents, l.describeNode(n))
			}
		}
		return nil
	})
	slices.SortFunc(agents, func(a, b wire.Agent) int { return a.Number - b.Number })
	return agents, err
}

// describeNode needs the lock.
func (l *Leader) describeNode(n *node) wire.Agent {
	room := l.room[n.index]
	a := wire.Agent{
		ID: n.id, Registration: n.Registration, Status: n.state().String(), Number: n.Number, OverlayIP: l.ranges.Addr(n.Number),
		CPUUsed: float64(room.Used.CPU) / 1000, MemoryUsedMB: room.Used.MemoryMB,
		GPUUsed:     max(len(room.GPUs.Uses), n.usage.GPUUsed),
		RDMACapable: room.GPUs.Machine != nil && len(room.GPUs.Adapters) > 0,
	}
	a.Labels = n.Labels
	if n.reported {
		a.LastHeartbeat = n.heard.Unix()
	}
	containers := len(n.placed)
	for id := range n.replicas {
		if !n.placed[id] && !n.foreign() { // Its last clients are finishing.
			containers++
		}
	}
	a.Containers = max(int64(containers), n.usage.Containers)
	for id := range n.placed {
		if p := l.placements[id]; p.trouble != "" && p.Node == n.id {
			a.Stuck = append(a.Stuck, p.Name+": "+p.trouble)
		}
	}
	slices.Sort(a.Stuck)
	return a
}

func (l *Leader) editNode(ref string, change func(*nodeRecord)) (id string, err error) {
	err = l.locked(func() error {
		n, err := l.find(ref)
		if err == nil {
			record := n.nodeRecord
			change(&record)
			id = l.storeNode(n.id, record).id
			for _, p := range l.placements { // There may be room now. If not, the next round says so again.
				l.noteTrouble(p, nil)
			}
		}
		return err
	})
	return id, err
}

// Drain has a node's work move elsewhere and gives it no more, or undoes the latter. It returns the node's id.
func (l *Leader) Drain(ref string, draining bool) (string, error) {
	return l.editNode(ref, func(r *nodeRecord) { r.Draining = draining })
}

// SetLabels replaces a node's. What runs there stays.
func (l *Leader) SetLabels(ref, labels string) error {
	_, err := scheduler.ParseLabels(labels)
	if err == nil {
		_, err = l.editNode(ref, func(r *nodeRecord) { r.Labels = labels })
	}
	return err
}

// RemoveNode forgets a node that is offline or empty, and which volumes it has.
// The containers that waited for those start afresh elsewhere.
func (l *Leader) RemoveNode(ref string) error {
	return l.locked(func() error {
		n, err := l.find(ref)
		if err != nil {
			return err
		} else if !n.Offline && len(n.placed) > 0 {
			return fmt.Errorf("node %s has %d containers; run `yoq drain %[1]s` first", n.id, len(n.placed))
		}
		if err := l.abandon(n); err != nil {
			return err
		}
		changes := []consensus.Change{{Key: nodeTable + "/" + n.id}}
		for app := range n.purge {
			changes = append(changes, consensus.Change{Key: purgeKey(n.id, app)})
		}
		l.submit(changes...)
		l.unsetNode(n)
		return nil
	})
}

// abandon needs the lock. It moves a node's containers without their volumes, and forgets those.
// If one has nowhere to go, the volumes that are left stay the node's, which may yet return with them.
func (l *Leader) abandon(n *node) (err error) {
	pins := maps.Clone(l.volumes)
	maps.DeleteFunc(l.volumes, func(_ string, pin *volumePin) bool { return pin.Node == n.id })
	for id := range n.placed {
		p := l.placements[id]
		if err = l.rescue(p, n, true); err != nil {
			err = fmt.Errorf("%s: %w", p.Name, err)
			break
		}
	}
	for name, pin := range pins {
		switch {
		case l.volumes[name] != nil:
		case err != nil:
			l.volumes[name] = pin
		default:
			l.submit(consensus.Change{Key: volumeTable + "/" + name})
		}
	}
	return err
}
