package cluster

import (
	"cmp"
	"crypto/subtle"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
)

// ErrImpostor reports that a request for a node lacks that node's key.
var ErrImpostor = errors.New("only that agent may ask this, with its key")

// A TwinError reports that two machines have one node's key. The node is at Address.
type TwinError struct{ Node, Address string }

func (e TwinError) Error() string {
	return fmt.Sprintf("node %s is at %s, and this machine has its key too, as a copy of its disk would; "+
		"run `yoq cluster leave` here, and join again", e.Node, e.Address)
}

// beat is the time between a node's heartbeats.
func (l *Leader) beat() time.Duration { return l.server.OfflineAfter / 3 }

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

func withoutPort(address string) string {
	host, _, _ := net.SplitHostPort(address)
	return cmp.Or(host, address)
}

func normalize(r *wire.Registration) error {
	r.Address, r.Token, r.Role = withoutPort(r.Address), "", cmp.Or(r.Role, wire.RoleBoth)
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
			// It may change its address, but not while it is heard at the old one.
			if at := n.Registration.Address; at != r.Address && n.reported && time.Since(n.heard) < 2*l.beat() {
				return TwinError{id, at}
			}
			record = n.nodeRecord
		}
		for _, n := range l.nodes {
			if n.id != id && r.WGPublicKey != "" && n.Registration.WGPublicKey == r.WGPublicKey {
				return fmt.Errorf("node %s has that WireGuard key; give each node its own", n.id)
			}
		}
		if record.Number == 0 {
			if record.Number, err = l.freeNumber(); err != nil {
				return err
			}
		}
		if r.Labels != record.Registration.Labels { // Otherwise those that the API has set stay.
			record.Labels = r.Labels
		}
		record.Registration, record.Server = r, server
		n := l.storeNode(id, record)
		n.heard = time.Now()
		welcome = l.welcome(n)
		return nil
	})
	return welcome, err
}

// freeNumber needs the lock. It returns the lowest.
func (l *Leader) freeNumber() (int, error) {
	taken := make([]bool, len(l.nodes)+2)
	for _, n := range l.nodes {
		if n.Number < len(taken) {
			taken[n.Number] = true
		}
	}
	number, most := 1+slices.Index(taken[1:], false), l.ranges.MaxNodes()
	if number > most {
		return 0, fmt.Errorf("the cluster's address ranges hold %d nodes; `yoq nodes rm` frees one's, and a new cluster can have wider ranges", most)
	}
	return number, nil
}

// welcome needs the lock.
func (l *Leader) welcome(n *node) wire.Welcome {
	w := wire.Welcome{
		ID: n.id, Number: n.Number, OverlayIP: l.ranges.Addr(n.Number), Ranges: l.ranges,
		Peers: []wire.Peer{}, GossipSeeds: []string{},
	}
	for _, other := range l.nodes {
		if p := l.peerOf(other); p.Hub && p.PublicKey != "" {
			w.Peers = append(w.Peers, p)
			w.GossipSeeds = append(w.GossipSeeds, p.Gossip.String())
		}
	}
	return w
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
