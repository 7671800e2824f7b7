package network

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const bridgeName = "yoq0"

// ensureBridge makes the bridge in the calling thread's namespace, or
// completes the one that is there, and turns on routing for it.
func ensureBridge(h *netlink.Handle) (netlink.Link, error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = bridgeName
	// Left alone, a bridge borrows its lowest port's MAC, and so changes it
	// under the containers' ARP caches as they come and go.
	attrs.HardwareAddr = macOf(Gateway())
	switch err := h.LinkAdd(&netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)}); {
	case errors.Is(err, unix.EOPNOTSUPP):
		return nil, fmt.Errorf("create bridge %s: %w; load the bridge and veth kernel modules", bridgeName, err)
	case ignoreExisting(err) != nil:
		return nil, fmt.Errorf("create bridge %s: %w", bridgeName, err)
	}
	bridge, err := h.LinkByName(bridgeName)
	if err != nil {
		return nil, fmt.Errorf("find bridge %s: %w", bridgeName, err)
	}
	if bridge.Type() != "bridge" {
		return nil, fmt.Errorf("link %s is a %s, not a bridge; rename or delete it", bridgeName, bridge.Type())
	}
	if err := disableIPv6(bridgeName); err != nil {
		return nil, err
	}
	if err := h.AddrAdd(bridge, &netlink.Addr{IPNet: onSubnet(Gateway())}); ignoreExisting(err) != nil {
		return nil, fmt.Errorf("give %s the address %s: %w", bridgeName, Gateway(), err)
	}
	if err := h.LinkSetUp(bridge); err != nil {
		return nil, fmt.Errorf("bring up %s: %w", bridgeName, err)
	}
	return bridge, setSysctl("net/ipv4/ip_forward", "1")
}
