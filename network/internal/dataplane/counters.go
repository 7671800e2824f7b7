package dataplane

import "net/netip"

// Reason says why a packet was dropped.
type Reason string

// The reasons.
const (
	Denied    Reason = "policy"
	Spoofed   Reason = "spoofed"    // Another's address, or a MAC that does not go with the destination.
	Protocol  Reason = "protocol"   // Not ARP or IPv4, tagged for a VLAN, or unicast with IP options.
	Malformed Reason = "malformed"  // Its headers are cut short or disagree.
	NoBackend Reason = "no-backend" // Its service has none that takes new flows.
	TableFull Reason = "table-full" // Its flow could not be recorded.
)

// Counters is all that a [Plane] counts. Bytes are those of IP packets.
type Counters struct {
	Endpoints map[netip.Addr]Traffic
	Pairs     map[Pair]PairTraffic
}

// Traffic is what an endpoint has sent and received, and what it could not send.
type Traffic struct {
	Packets, Bytes uint64
	Drops          map[Reason]uint64
}

// Pair stands for the flows that a client opened to a server, which for a
// service is the backend. A client outside the subnet is 0.0.0.0.
type Pair struct {
	Client, Server netip.Addr
	Port           uint16 // The server's; 0 unless TCP or UDP.
}

// PairTraffic counts both directions. Denied packets count only as that.
type PairTraffic struct {
	Flows, Packets, Bytes uint64
	Denied, Resets        uint64
}
