package bpf

import (
	"fmt"
	"net/netip"
)

// Traffic is what a container has sent and received.
type Traffic struct {
	Addr           netip.Addr
	Packets, Bytes uint64
	Drops          Drops
}

// Drops counts, by reason, the packets that a container could not send.
type Drops struct {
	Policy, Spoofed, Protocol, Malformed, NoBackend, TableFull uint64
}

// Traffic returns the counters of each link.
func (n *Network) Traffic() ([]Traffic, error) {
	links, err := entries[uint32, netLink](n.maps[netMapLinks])
	if err != nil {
		return nil, fmt.Errorf("read traffic counters: %w", err)
	}
	all := make([]Traffic, 0, len(links))
	for _, link := range links {
		d := link.Drops // In the order of enum drop_reason.
		all = append(all, Traffic{addrOf(link.Addr), link.Packets, link.Bytes, Drops{d[0], d[1], d[2], d[3], d[4], d[5]}})
	}
	return all, nil
}

// Pair counts both directions of the flows from a client to a server's port.
// A client outside the subnet is 0.0.0.0.
type Pair struct {
	Client, Server                        netip.Addr
	Port                                  uint16
	Flows, Packets, Bytes, Denied, Resets uint64
}

// Pairs returns the counters of each pair.
func (n *Network) Pairs() ([]Pair, error) {
	pairs, err := entries[netPair, netPairTraffic](n.maps[netMapPairs])
	if err != nil {
		return nil, fmt.Errorf("read pair counters: %w", err)
	}
	all := make([]Pair, 0, len(pairs))
	for k, v := range pairs {
		all = append(all, Pair{addrOf(k.Client), addrOf(k.Server), uint16(k.Port), v.Flows, v.Packets, v.Bytes, v.Denied, v.Resets})
	}
	return all, nil
}
