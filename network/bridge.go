package network

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/network/internal/dataplane"
)

const bridgeName = dataplane.Bridge

// ensureBridge makes the bridge in the calling thread's namespace, or
// completes the one that is there, and turns on routing for it.
func ensureBridge(h *netlink.Handle, subnet netip.Prefix, private bool) (netlink.Link, error) {
	gateway := dataplane.Gateway(subnet)
	attrs := netlink.NewLinkAttrs()
	attrs.Name = bridgeName
	// Left alone, a bridge borrows its lowest port's MAC, and so changes it
	// under the containers' ARP caches as they come and go.
	attrs.HardwareAddr = dataplane.MAC(gateway)
	if private {
		attrs.Index = bpf.LowestConfinedLink // Its veths follow on from it.
	}
	err := h.LinkAdd(&netlink.Bridge{LinkAttrs: attrs, MulticastSnooping: new(false)})
	existed := errors.Is(err, unix.EEXIST)
	switch {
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
	if err := readdress(h, bridge, subnet, existed); err != nil {
		return nil, fmt.Errorf("give %s the address %s: %w", bridgeName, gateway, err)
	}
	if err := h.LinkSetUp(bridge); err != nil {
		return nil, fmt.Errorf("bring up %s: %w", bridgeName, err)
	}
	return bridge, setSysctl("net/ipv4/ip_forward", "1")
}

// readdress makes the bridge the gateway of subnet. One that existed may have
// been left with the addresses of another.
func readdress(h *netlink.Handle, bridge netlink.Link, subnet netip.Prefix, existed bool) error {
	gateway := dataplane.Gateway(subnet)
	want, mac := netlink.Addr{IPNet: onSubnet(subnet, gateway)}, dataplane.MAC(gateway)
	if existed {
		addrs, err := h.AddrList(bridge, unix.AF_INET)
		if errors.Is(err, netlink.ErrDumpInterrupted) {
			err = nil
		}
		for _, addr := range addrs {
			if !addr.Equal(want) {
				err = errors.Join(err, h.AddrDel(bridge, &addr))
			}
		}
		if !slices.Equal(bridge.Attrs().HardwareAddr, mac) {
			err = errors.Join(err, h.LinkSetHardwareAddr(bridge, mac))
		}
		if err != nil {
			return err
		}
	}
	return ignoreExisting(h.AddrAdd(bridge, &want))
}
