package nftplane

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

// noteDatagram returns a rule that records what may be a virtual address in
// use. To look for flows walks a table that all namespaces share, which takes
// milliseconds; the record mostly shows that there is no need.
func (p *Plane) noteDatagram(d direction) nft.Exprs {
	return nft.Rule(nft.Not(isTCP), nft.Not(d.server.within(p.subnet)), d.server.load(firstRegister),
		nft.Exprs{&expr.Dynset{SetName: p.sets.datagrams.Name, SrcRegKey: firstRegister, Operation: unix.NFT_DYNSET_OP_UPDATE}})
}

// unsettled returns the services that changes create or take a backend from.
func (p *Plane) unsettled(changes map[netip.Addr]*dataplane.Service) map[netip.Addr]bool {
	unsettled := map[netip.Addr]bool{}
	for addr, service := range changes {
		leaves := func(backend netip.Addr) bool {
			return service == nil || !slices.Contains(service.Backends, backend) && !slices.Contains(service.Draining, backend)
		}
		if old, exists := p.backends[addr]; !exists && service != nil || slices.ContainsFunc(old, leaves) {
			unsettled[addr] = true
		}
	}
	return unsettled
}

// settle resets stray flows if any of services can have some.
func (p *Plane) settle(services map[netip.Addr]bool) error {
	if len(services) == 0 {
		return nil
	}
	recent, err := p.conn.GetSetElements(p.sets.datagrams)
	if err != nil {
		return explain("read recent flows", err)
	}
	mayHaveOverflowed := len(recent) > dynamicSetSize/2
	if mayHaveOverflowed || slices.ContainsFunc(recent, func(e nftables.SetElement) bool { return services[addrFrom(e.Key)] }) {
		return p.resetStrayFlows()
	}
	return nil
}

// resetStrayFlows has UDP and ping flows choose again if they do not lead to a
// backend of their service. NAT is decided once for a flow, and a client that
// keeps sending keeps its flow alive.
func (p *Plane) resetStrayFlows() error {
	_, err := p.handle.ConntrackDeleteFilters(netlink.ConntrackTable, unix.AF_INET, strayFlows{p})
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("reset UDP flows: %w; load the nf_conntrack_netlink kernel module", err)
	}
	return nil
}

type strayFlows struct{ *Plane }

func (s strayFlows) MatchConntrackFlow(flow *netlink.ConntrackFlow) bool {
	if flow.Forward.Protocol == unix.IPPROTO_TCP || !s.isContainer(addrFrom(flow.Forward.SrcIP.To4())) {
		return false
	}
	backends, isService := s.backends[addrFrom(flow.Forward.DstIP.To4())]
	if !isService {
		return bytes.Equal(flow.Labels, balancedLabel)
	}
	return !slices.Contains(backends, addrFrom(flow.Reverse.SrcIP.To4()))
}

func addrFrom(b []byte) netip.Addr {
	addr, _ := netip.AddrFromSlice(b)
	return addr
}
