package dataplane

import (
	"encoding/binary"
	"fmt"
	"net/netip"
)

// Bridge is the link that containers share.
const Bridge = "yoq0"

// Tunnel is the link to a cluster's other hosts.
const Tunnel = "yoq-wg"

// Gateway returns the bridge's address in subnet.
func Gateway(subnet netip.Prefix) netip.Addr { return subnet.Addr().Next() }

// Veth names the bridge's end of a container's link.
func Veth(addr netip.Addr) string { return fmt.Sprintf("veth%x", addr.AsSlice()) }

// LastAddress returns the end of an IPv4 range, which in a subnet is the broadcast address.
func LastAddress(prefix netip.Prefix) netip.Addr {
	last := prefix.Addr().As4()
	binary.BigEndian.PutUint32(last[:], binary.BigEndian.Uint32(last[:])|^uint32(0)>>prefix.Bits())
	return netip.AddrFrom4(last)
}
