package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// defaultRoute returns the way out, and the host's address there if it has one.
// With none the error is ENETUNREACH.
func defaultRoute() (netlink.Link, netip.Addr, error) {
	// Only a default route leads to a reserved address. Nothing is sent.
	routes, err := netlink.RouteGet(net.IPv4(240, 0, 0, 1))
	if err != nil || len(routes) == 0 {
		return nil, netip.Addr{}, cmp.Or(err, error(unix.ENETUNREACH))
	}
	source, _ := netip.AddrFromSlice(routes[0].Src.To4())
	link, err := netlink.LinkByIndex(routes[0].LinkIndex)
	return link, source, err
}

func (m machine) mtu() finding {
	link, _, err := defaultRoute()
	if errors.Is(err, unix.ENETUNREACH) {
		return warn("no default route, so containers reach only each other", "connect this host to a network")
	}
	if err != nil {
		return unchecked(fmt.Errorf("find the default route: %w", err), "see that ip route shows one")
	}
	return m.judgeMTU(link.Attrs().Name, link.Attrs().MTU)
}

func (m machine) judgeMTU(link string, mtu int) finding {
	const containerMTU = 1500
	// Rootless traffic leaves through the host's own sockets, which fit it.
	if mtu < containerMTU && !m.Rootless {
		return warn(fmt.Sprintf("%s has MTU %d, below the containers' %d, so they depend on path MTU discovery", link, mtu, containerMTU),
			"raise it, or let ICMP fragmentation-needed through your firewall")
	}
	return pass("%s has MTU %d", link, mtu)
}
