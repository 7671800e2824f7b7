// Package wire has what a cluster's servers, agents and clients say to each
// other, and the client that says it.
//
// During an upgrade the two ends differ in version. So fields are added and
// never changed, and a new field's zero value means what its absence did.
package wire

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
)

// Protocol changes only if two versions can no longer work together.
const Protocol = 1

// The default ports.
const (
	APIPort       = 7700
	AgentPort     = 7701
	RaftPort      = 9700
	GossipPort    = 9800
	WireGuardPort = 51820
)

// KeyHeader carries an agent's own key, which keeps other holders of the join token from speaking for it.
const KeyHeader = "Yoq-Agent-Key"

// ServerHeader, on the registration of a server's own node, has its id, a space and the API token.
const ServerHeader = "Yoq-Server"

// Password is what the servers keep of an agent's key, and show to its API.
func Password(key string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(key))) }

// NodeID is that of the agent with this key.
func NodeID(key string) string { return Password(Password(key))[:12] }

// Role says what a node does.
type Role string

// The roles. The nodes of Raft's servers are hubs whatever theirs.
const (
	RoleAgent  Role = "agent"  // runs containers
	RoleServer Role = "server" // is a hub
	RoleBoth   Role = "both"   // runs containers, and is a hub while no other is up
)

// Registration is what a node says of itself.
type Registration struct {
	Token string `json:"token,omitempty"`
	// Address is a host, to which a port may be added.
	Address      string  `json:"address"`
	CPUCores     float64 `json:"cpu_cores"`
	MemoryMB     int64   `json:"memory_mb"`
	AgentAPIPort uint16  `json:"agent_api_port"`
	WGPublicKey  string  `json:"wg_public_key"`
	WGListenPort uint16  `json:"wg_listen_port"`
	Role         Role    `json:"role"`
	Region       string  `json:"region"`
	Labels       string  `json:"labels"`
	GPUCount     int     `json:"gpu_count"`
	GPUModel     string  `json:"gpu_model"`
	GPUVRAMMB    int64   `json:"gpu_vram_mb"`

	Hostname   string `json:"hostname"`
	Version    string `json:"software_version"`
	GossipPort uint16 `json:"gossip_port"`
	// MTU is that of its link to the others.
	MTU int `json:"mtu"`
}

// Welcome answers a [Registration].
type Welcome struct {
	ID          string     `json:"id"`
	Number      int        `json:"node_id"`
	OverlayIP   netip.Addr `json:"overlay_ip"`
	Peers       []Peer     `json:"peers"`
	GossipSeeds []string   `json:"gossip_seeds"`
	Ranges      Ranges     `json:"ranges"`
}

// Peer is a node on the overlay.
type Peer struct {
	Number    int            `json:"node_id"`
	ID        string         `json:"agent_id"`
	PublicKey string         `json:"public_key"`
	Endpoint  netip.AddrPort `json:"endpoint"`
	OverlayIP netip.Addr     `json:"overlay_ip"`
	Subnet    netip.Prefix   `json:"container_subnet"`

	Gossip netip.AddrPort `json:"gossip,omitzero"`
	MTU    int            `json:"mtu,omitempty"`
	// Hub carries others' packets, and Standby does while no hub is up.
	Hub     bool `json:"hub,omitempty"`
	Standby bool `json:"standby,omitempty"`
}

// Agent is a node, as `yoq nodes` lists it. What is used is what has been set aside, or what it reports if that is more.
type Agent struct {
	ID string `json:"id"`
	Registration
	Status        string     `json:"status"`
	CPUUsed       float64    `json:"cpu_used"`
	MemoryUsedMB  int64      `json:"memory_used_mb"`
	Containers    int64      `json:"containers"`
	LastHeartbeat int64      `json:"last_heartbeat"`
	Number        int        `json:"node_id"`
	OverlayIP     netip.Addr `json:"overlay_ip"`
	GPUUsed       int        `json:"gpu_used"`
	RDMACapable   bool       `json:"rdma_capable"`
	// Stuck says why each container that should leave it has not.
	Stuck []string `json:"stuck,omitempty"`
}

// Status is one server's view of the cluster.
type Status struct {
	Cluster  bool    `json:"cluster"`
	ID       uint64  `json:"id"`
	Role     string  `json:"role"`
	Term     uint64  `json:"term"`
	Peers    int     `json:"peers"`
	LeaderID *uint64 `json:"leader_id"`
	// Leader is the address of its API.
	Leader  *string  `json:"leader"`
	Applied uint64   `json:"applied_index"`
	Servers []Server `json:"servers"`
}

// Server is a member of the Raft group. It has no vote while it catches up.
type Server struct {
	ID    uint64 `json:"id"`
	API   string `json:"api"`
	Voter bool   `json:"voter"`
}

// NodeInfo is what an upgrade needs to know of a server or an agent.
type NodeInfo struct {
	// ID is a server's, and Agent an agent's.
	ID       uint64 `json:"id"`
	Agent    string `json:"agent_id,omitempty"`
	UnixMS   int64  `json:"unix_ms"`
	Version  string `json:"software_version"`
	Protocol int    `json:"protocol_version"`
	// FullestMap is the BPF map with the least room, and Fullness how much of it is used, in percent.
	FullestMap string  `json:"fullest_bpf_map,omitempty"`
	Fullness   float64 `json:"fullest_bpf_map_pct,omitempty"`
	// Overlay is "kernel" or "wireguard-go", and Unreached lists the nodes that its gossip misses.
	Overlay   string   `json:"overlay,omitempty"`
	Unreached []string `json:"unreached,omitempty"`
}

// PeerInfo is a [NodeInfo] as a server has fetched it.
type PeerInfo struct {
	NodeInfo
	Reachable int `json:"reachable"`
	// SkewMS is how far its clock is ahead of that server's.
	SkewMS int64 `json:"skew_ms"`
}
