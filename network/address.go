package network

import (
	"encoding/binary"
	"net"
	"net/netip"

	"yoq/network/internal/dataplane"
)

// Subnet returns the range that containers get their addresses from, unless
// [Settings] give another.
func Subnet() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 42, 0, 0}), 16)
}

// Gateway returns the bridge's address in [Subnet]: every container's default
// route and name server.
func Gateway() netip.Addr { return dataplane.Gateway(Subnet()) }

// nextAddr returns the address after addr that can be given out: any but a
// range's first two and its last. It starts over at the end of the range, or
// if addr is not in it.
func nextAddr(within netip.Prefix, addr netip.Addr) netip.Addr {
	next, gateway := addr.Next(), dataplane.Gateway(within)
	if next.Compare(gateway) <= 0 || !within.Contains(next.Next()) {
		return gateway.Next()
	}
	return next
}

func numberOf(addr netip.Addr) uint32 { return binary.BigEndian.Uint32(addr.AsSlice()) }

// addrIn returns the address in a range that has the low bits of n.
func addrIn(within netip.Prefix, n uint32) netip.Addr {
	n = numberOf(within.Addr()) | n&(1<<(32-within.Bits())-1)
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, n)))
}

// onSubnet returns addr with the subnet's mask.
func onSubnet(subnet netip.Prefix, addr netip.Addr) *net.IPNet {
	return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(subnet.Bits(), addr.BitLen())}
}
