package nftplane

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

// balancedLabel is the conntrack label of flows to services: bit 121, for 'y'.
// A mark would meet the host's own marks and routing rules.
var balancedLabel = slices.Concat(nativeOrder.PutUint64(0), nativeOrder.PutUint64(1<<('y'-64)))

var (
	labelBalanced = append(constant(balancedLabel...).load(firstRegister),
		&expr.Ct{Key: expr.CtKeyLABELS, SourceRegister: true, Register: firstRegister})
	isBalanced = tracked(expr.CtKeyLABELS, 16).and(balancedLabel...).is(balancedLabel...)
)

// serviceChains returns the NAT chains, which see a flow's first packet only.
// They precede those of other tables, as the first translation stands.
func (p *Plane) serviceChains() []chain {
	s := p.sets
	slot := field{4, func(r uint32) nft.Exprs {
		// With no seed the kernel would draw one, and each Plane choose differently.
		return append(concat(r, source, sourcePort, destinationPort),
			&expr.Hash{Type: expr.HashTypeJenkins, SourceRegister: r, DestRegister: r, Length: 12, Modulus: slotCount, Seed: 1})
	}}
	translate := func(kind expr.NATType) expr.Any {
		return &expr.NAT{Type: kind, Family: unix.NFPROTO_IPV4, RegAddrMin: firstRegister}
	}
	sendTo := func(backends *nftables.Set, key ...field) nft.Exprs {
		return append(concat(firstRegister, key...),
			&expr.Lookup{SetName: backends.Name, SourceRegister: firstRegister, DestRegister: firstRegister, IsDestRegSet: true},
			translate(expr.NATTypeDestNAT))
	}
	fromVirtual := append(tracked(expr.CtKeyDST, 4).load(firstRegister), translate(expr.NATTypeSourceNAT))

	return []chain{
		newChain(ipTable, "balance",
			nft.Rule(nft.Not(fromBridge), accept),
			nft.Rule(nft.Not(isBalanced), accept),
			sendTo(s.slots, destination, slot),
			sendTo(s.fallbacks, destination),
			count(s.noBackend, source),
			drop,
		).at(nftables.ChainTypeNAT, nftables.ChainHookPrerouting, *nftables.ChainPriorityNATDest-10),
		// A backend would refuse a packet from its own address.
		newChain(ipTable, "hairpin",
			nft.Rule(isBalanced, in(s.selves, source, destination), fromVirtual),
		).at(nftables.ChainTypeNAT, nftables.ChainHookPostrouting, *nftables.ChainPriorityNATSource-10),
	}
}

// queueServices changes each service in one step.
func (p *Plane) queueServices(b *batch, services map[netip.Addr]*dataplane.Service) {
	for addr, service := range services {
		deleted, added := p.services.diff(addr, p.sets.serviceElements(addr, service))
		p.services.replace(b, addr, deleted, added)
		b.onCommit(func() {
			if service == nil {
				delete(p.backends, addr)
			} else {
				p.backends[addr] = slices.Concat(service.Backends, service.Draining)
			}
		})
	}
}

func (s *sets) serviceElements(addr netip.Addr, service *dataplane.Service) []element {
	if service == nil {
		return nil
	}
	virtual := addr.AsSlice()
	elements := []element{member(s.services, virtual)}
	add := func(e element, backend netip.Addr) {
		e.value = string(backend.AsSlice())
		elements = append(elements, e)
	}
	switch len(service.Backends) {
	case 0:
	case 1:
		add(member(s.fallbacks, virtual), service.Backends[0])
	default:
		owners := assignSlots(addr, service.Backends)
		add(member(s.fallbacks, virtual), owners[0])
		for slot, owner := range owners {
			if owner != owners[0] {
				add(member(s.slots, virtual, nativeOrder.PutUint32(uint32(slot))), owner)
			}
		}
	}
	return elements
}
