package dataplane

import (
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
