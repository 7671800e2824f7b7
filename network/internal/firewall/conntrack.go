package firewall

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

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

// forget drops the UDP flows into the host ports of forwards. NAT is decided
// once for a flow, and a client that keeps sending keeps its flow alive: it
// would go on writing to a container that is gone.
func (t flowTable) forget(forwards []Forward) error {
	filter := inboundUDP{ports: map[netip.AddrPort]bool{}}
	for _, f := range forwards {
		if f.UDP {
			filter.ports[netip.AddrPortFrom(f.IP, f.Port)] = true
		}
	}
	if len(filter.ports) == 0 {
		return nil
	}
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

type inboundUDP struct {
	ports map[netip.AddrPort]bool // A zero address stands for all of local.
	local []net.Addr
}

func (f inboundUDP) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool {
	to := flow.Forward
	if to.Protocol != unix.IPPROTO_UDP {
		return false
	}
	if f.ports[netip.AddrPortFrom(netip.Addr{}, to.DstPort)] {
		for _, addr := range f.local {
			if own, ok := addr.(*net.IPNet); ok && own.IP.Equal(to.DstIP) {
				return true
			}
		}
	}
	ip, _ := netip.AddrFromSlice(to.DstIP)
	return f.ports[netip.AddrPortFrom(ip.Unmap(), to.DstPort)]
}
