package network

import (
	"fmt"
	"net"
	"net/netip"
)

// Subnet returns the range that containers get their addresses from.
func Subnet() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 42, 0, 0}), 16)
}

// Gateway returns the bridge's address: every container's default route and
// name server.
func Gateway() netip.Addr { return Subnet().Addr().Next() }

// nextAddr returns the container address after addr. It starts over at the
// end of the subnet, or if addr is not in it.
func nextAddr(addr netip.Addr) netip.Addr {
	next := addr.Next()
	if next.Compare(Gateway()) <= 0 || !Subnet().Contains(next.Next()) { // The last is for broadcast.
		return Gateway().Next()
	}
	return next
}

// macOf derives a locally administered MAC address, so that no ARP cache is
// wrong when an address passes to a new container.
func macOf(addr netip.Addr) net.HardwareAddr {
	return append(net.HardwareAddr{0x02, 'y'}, addr.AsSlice()...)
}

// vethOf names the bridge's end of a container's link.
func vethOf(addr netip.Addr) string { return fmt.Sprintf("veth%x", addr.AsSlice()) }

// onSubnet returns addr with the subnet's mask.
func onSubnet(addr netip.Addr) *net.IPNet {
	return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(Subnet().Bits(), addr.BitLen())}
}
