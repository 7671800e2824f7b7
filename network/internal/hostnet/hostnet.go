// Package hostnet follows the addresses and the default route of the host,
// which is the namespace that the process is in.
package hostnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
)

// View is the host's IPv4 network at one time.
type View struct {
	// Addrs are all of its addresses but those on loopback, in order.
	Addrs []netip.Addr
	// Broadcasts are those of its subnets, in order. It takes what is sent to
	// one for its own, whichever link that arrives by.
	Broadcasts []netip.Addr
	// Uplink is the index of the default route's link, or 0.
	Uplink      int
	UplinkAddrs []netip.Addr
	// Source is the address that it goes out with, if it has a default route.
	Source netip.Addr
}

// Equal reports whether v and other say the same.
func (v View) Equal(other View) bool {
	return v.Uplink == other.Uplink && v.Source == other.Source &&
		slices.Equal(v.Addrs, other.Addrs) && slices.Equal(v.Broadcasts, other.Broadcasts) &&
		slices.Equal(v.UplinkAddrs, other.UplinkAddrs)
}

// Destinations lists the addresses at which a packet reaches the host's sockets.
func (v View) Destinations() []netip.Addr { return slices.Concat(v.Addrs, v.Broadcasts) }

// DefaultRoute asks how a reserved address, which no specific route leads to,
// would be reached. That sends nothing, and sees through policy routing.
func DefaultRoute() (netlink.Route, bool) {
	routes, err := netlink.RouteGet(net.IPv4(240, 0, 0, 1))
	if err != nil || len(routes) == 0 {
		return netlink.Route{}, false
	}
	return routes[0], true
}

// Look returns the present view.
func Look() (View, error) {
	var v View
	if route, ok := DefaultRoute(); ok {
		v.Uplink = route.LinkIndex
		v.Source, _ = netip.AddrFromSlice(route.Src.To4())
	}
	// The change that interrupts a listing is also a reason to look again.
	addrs, err := netlink.AddrList(nil, unix.AF_INET)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return v, fmt.Errorf("list the host's addresses: %w", err)
	}
	for _, a := range addrs {
		addr, ok := netip.AddrFromSlice(a.IP.To4())
		if !ok || addr.IsLoopback() {
			continue
		}
		v.Addrs = append(v.Addrs, addr)
		v.Broadcasts = append(v.Broadcasts, broadcastsOf(a)...)
		if a.LinkIndex == v.Uplink {
			v.UplinkAddrs = append(v.UplinkAddrs, addr)
		}
	}
	v.Addrs, v.Broadcasts = inOrder(v.Addrs), inOrder(v.Broadcasts)
	return v, nil
}

func inOrder(addrs []netip.Addr) []netip.Addr {
	slices.SortFunc(addrs, netip.Addr.Compare)
	return slices.Compact(addrs)
}

// broadcastsOf returns the one that was given with a, and the one that the kernel derives.
func broadcastsOf(a netlink.Addr) (addrs []netip.Addr) {
	if given, ok := netip.AddrFromSlice(a.Broadcast.To4()); ok && given.IsGlobalUnicast() {
		addrs = append(addrs, given)
	}
	subnet := cmp.Or(a.Peer, a.IPNet)
	bits, _ := subnet.Mask.Size()
	if first, ok := netip.AddrFromSlice(subnet.IP.To4()); ok && bits < 31 {
		addrs = append(addrs, dataplane.LastAddress(netip.PrefixFrom(first, bits)))
	}
	return addrs
}

// Watch returns a channel that has a value whenever the view may have changed
// since the last was taken. It watches until ctx ends.
func Watch(ctx context.Context) (<-chan struct{}, error) {
	events, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_RULE)
	if err != nil {
		return nil, fmt.Errorf("watch the host's routes: %w", err)
	}
	unsubscribe := sync.OnceFunc(events.Close)
	context.AfterFunc(ctx, unsubscribe)
	changed := make(chan struct{}, 1)
	go func() {
		defer unsubscribe()
		for {
			if _, _, err := events.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			select {
			case changed <- struct{}{}:
			default:
			}
		}
	}()
	return changed, nil
}
