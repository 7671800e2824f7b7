package wire

import (
	"encoding/binary"
	"fmt"
	"net/netip"

	"yoq/network"
)

// Ranges are a cluster's addresses. Node n has the nth of Nodes, and the nth subnet of Containers.
type Ranges struct {
	Nodes      netip.Prefix `json:"nodes"`
	Containers netip.Prefix `json:"containers"`
	SubnetBits int          `json:"subnet_bits"`
	Services   netip.Prefix `json:"services"`
}

// DefaultRanges have room for 254 nodes of 253 containers.
func DefaultRanges() Ranges {
	return Ranges{netip.MustParsePrefix("10.40.0.0/24"), network.Subnet(), 24, network.DefaultSettings().Services}
}

// Validate refuses ranges that cannot work.
func (r Ranges) Validate() error {
	for _, pair := range [][2]netip.Prefix{{r.Containers, r.Services}, {r.Nodes, r.Services}, {r.Containers, r.Nodes}} {
		if pair[0].Overlaps(pair[1]) {
			return fmt.Errorf("the ranges %s and %s overlap; give three that are apart", pair[0], pair[1])
		}
		if err := (network.Settings{Subnet: pair[0], Services: pair[1]}).Validate(); err != nil {
			return err
		}
	}
	if r.SubnetBits <= r.Containers.Bits() || r.SubnetBits > 28 {
		return fmt.Errorf("%s cannot be cut into subnets of /%d; give a longer prefix, up to 28", r.Containers, r.SubnetBits)
	}
	return nil
}

// MaxNodes is the highest number that a node can have. The lowest is 1.
func (r Ranges) MaxNodes() int {
	return min(1<<(32-r.Nodes.Bits())-2, 1<<(r.SubnetBits-r.Containers.Bits())-1)
}

// MaxContainers is what one node has addresses, and its bridge ports, for.
func (r Ranges) MaxContainers() int { return min(1<<(32-r.SubnetBits)-3, 1023) }

// Addr is a node's on the overlay.
func (r Ranges) Addr(node int) netip.Addr { return offset(r.Nodes, node) }

// Subnet holds a node's containers.
func (r Ranges) Subnet(node int) netip.Prefix {
	return netip.PrefixFrom(offset(r.Containers, node<<(32-r.SubnetBits)), r.SubnetBits)
}

func offset(within netip.Prefix, n int) netip.Addr {
	first := binary.BigEndian.Uint32(within.Addr().AsSlice())
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, first+uint32(n))))
}
