package firewall

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// flowTable is the kernel's connection tracking.
type flowTable struct {
	*netlink.Handle
	gateway netip.Addr
}

func openFlowTable(gateway netip.Addr) (flowTable, error) {
	h, err := netlink.NewHandle(unix.NETLINK_NETFILTER)
	return flowTable{h, gateway}, err
}

// forget drops the UDP flows into ports, unless they lead to one of the port's
// targets. NAT is decided once for a flow, and a client that keeps sending keeps
// its flow alive: it would go on writing to a container that is gone.
func (t flowTable) forget(ports map[HostPort][]netip.AddrPort) error {
	if len(ports) == 0 {
		return nil
	}
	filter := strayUDP{ports: ports}
	var err error
	if filter.local, err = net.InterfaceAddrs(); err == nil {
		filter.local = append(filter.local, &net.IPNet{IP: t.gateway.AsSlice()})
		_, err = t.ConntrackDeleteFilters(netlink.ConntrackTable, unix.AF_INET, filter)
	}
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("reset UDP flows: %w; load the nf_conntrack_netlink kernel module", err)
	}
	return nil
}

type strayUDP struct {
	ports map[HostPort][]netip.AddrPort
	local []net.Addr // What a port with no address stands for.
}

func (f strayUDP) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool {
	to := flow.Forward
	if to.Protocol != unix.IPPROTO_UDP {
		return false
	}
	isLocal := func(addr net.Addr) bool {
		own, ok := addr.(*net.IPNet)
		return ok && own.IP.Equal(to.DstIP)
	}
	targets, found := f.ports[HostPort{true, addrOf(to.DstIP), to.DstPort}]
	if !found {
		targets, found = f.ports[HostPort{UDP: true, Port: to.DstPort}]
		found = found && slices.ContainsFunc(f.local, isLocal)
	}
	return found && !slices.Contains(targets, netip.AddrPortFrom(addrOf(flow.Reverse.SrcIP), flow.Reverse.SrcPort))
}

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}
