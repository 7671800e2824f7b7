package nftplane

import (
	"net"
	"net/netip"

	"github.com/google/nftables"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

// scope is what the rules must look for.
type scope struct {
	lengths  uint64 // Bit n is set for prefixes of length n.
	networks int    // The most that an endpoint is on.
}

// widened returns s with room for endpoints.
func (s scope) widened(endpoints map[netip.Addr]*dataplane.Endpoint) scope {
	for _, endpoint := range endpoints {
		if endpoint == nil {
			continue
		}
		for _, rule := range endpoint.Rules {
			s.lengths |= 1 << rule.To.Bits()
		}
		s.networks = max(s.networks, len(endpoint.Networks))
	}
	return s
}

func (p *Plane) policyChains(s scope) []chain {
	return []chain{
		p.policyChain(request, p.sets.unicast, s), p.isolationChain(request, s.networks),
		p.policyChain(reply, p.sets.unicast, s), p.isolationChain(reply, s.networks),
		p.policyChain(groupcast, p.sets.group, s),
	}
}

// policyChain returns a chain that drops what is denied. It looks up each
// length in use, longest first. A set of ranges would need one lookup, but the
// kernel copies such a set whole to change it.
func (p *Plane) policyChain(d direction, sets ruleSets, s scope) chain {
	c := newChain(d.table, d.policy())
	if s.networks > 0 && d.table == ipTable {
		c.rules = append(c.rules,
			nft.Rule(in(p.sets.isolated, d.client), jump(d.isolation())),
			nft.Rule(notIn(p.sets.isolated, d.client), in(p.sets.isolated, d.server), jump(d.isolation())),
		)
	}
	if s.lengths != 0 && d.table == ipTable {
		toResolver := nft.Rule(d.server.is(dataplane.Gateway(p.subnet).AsSlice()...), d.port.is(bigEndian(dataplane.DNSPort)...))
		c.rules = append(c.rules, nft.Rule(isUDP, toResolver, back), nft.Rule(isTCP, toResolver, back))
	}
	for bits := 32; bits >= 0; bits-- {
		if s.lengths&(1<<bits) == 0 {
			continue
		}
		mask := net.CIDRMask(bits, 32)
		first, last := d.server.and(mask...), d.server.bits(mask, hostMask(bits))
		c.rules = append(c.rules,
			nft.Rule(in(sets.denied, d.client, first, last), goTo(d.denial())),
			nft.Rule(in(sets.allowed, d.client, first, last), back),
		)
	}
	return c
}

// denialChain counts a packet against its pair, and against its sender if it
// matches fromEndpoint.
func denialChain(d direction, fromEndpoint nft.Exprs, bySender, byPair *nftables.Set) chain {
	rules := append(countPair(byPair, d), nft.Rule(fromEndpoint, count(bySender, source)), drop)
	return newChain(d.table, d.denial(), rules...)
}

func (s ruleSets) element(opener netip.Addr, rule dataplane.Rule) element {
	set := s.denied
	if rule.Allow {
		set = s.allowed
	}
	return member(set, opener.AsSlice(), rule.To.Masked().Addr().AsSlice(), dataplane.LastAddress(rule.To).AsSlice())
}
