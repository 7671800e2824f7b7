package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network"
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

func (m machine) dataplane() finding {
	s := m.Network
	if s == nil {
		return m.idleDataplane()
	}
	summary := fmt.Sprintf("%s: %d names answered in userspace, %d forwarded", s.Dataplane, s.UserspaceAnswers, s.Forwarded)
	if s.Dataplane == network.BPF {
		summary = fmt.Sprintf("%s: %d names answered in the kernel, %d in userspace, %d forwarded",
			s.Dataplane, s.KernelAnswers, s.UserspaceAnswers, s.Forwarded)
	}
	switch {
	case s.Uplink == "":
		return finding{Warn, summary + "; no way out: " + s.UplinkReason}
	case m.Rootless:
		return pass("%s; outward through %s", summary, s.Uplink)
	case s.Dataplane != network.BPF:
		return warn(summary+"; "+s.DataplaneReason, "mend that or the ebpf check, then stop all containers")
	}
	return pass("%s", summary)
}

// idleDataplane predicts what the first container will get.
func (m machine) idleDataplane() finding {
	const idle = " (the network is not up)"
	if !m.Rootless {
		if m.bpf().err != nil {
			return warn("would be userspace"+idle, "mend the ebpf check to have the kernel answer names")
		}
		return pass("would be bpf" + idle)
	}
	for _, uplink := range []string{"pasta", "slirp4netns"} {
		if _, err := exec.LookPath(uplink); err != nil {
			continue
		}
		// Looking, unlike opening, loads no module.
		if err := unix.Access("/dev/net/tun", unix.R_OK|unix.W_OK); err != nil {
			return warn(fmt.Sprintf("would be userspace, with no way out%s: %v", idle, &os.PathError{Op: "access", Path: "/dev/net/tun", Err: err}),
				"load the tun module and give the device mode 0666")
		}
		return pass("would be userspace, outward through %s%s", uplink, idle)
	}
	return warn("would be userspace, with no way out"+idle, "install pasta (the passt package) or slirp4netns")
}
