package nftplane

import (
	"net"
	"net/netip"

	"github.com/google/nftables"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

// prefixLengths has bit n set for the length n.
type prefixLengths uint64

func lengthsOf(endpoints map[netip.Addr]*dataplane.Endpoint) (lengths prefixLengths) {
	for _, endpoint := range endpoints {
		if endpoint == nil {
			continue
		}
		for _, rule := range endpoint.Rules {
			lengths |= 1 << rule.To.Bits()
		}
	}
	return lengths
}

func (p *Plane) policyChains(lengths prefixLengths) []chain {
	return []chain{
		p.policyChain(request, p.sets.unicast, lengths),
		p.policyChain(reply, p.sets.unicast, lengths),
		p.policyChain(groupcast, p.sets.group, lengths),
	}
}

// policyChain returns a chain that drops what is denied. It looks up each
// length in use, longest first. A set of ranges would need one lookup, but the
// kernel copies such a set whole to change it.
func (p *Plane) policyChain(d direction, sets ruleSets, lengths prefixLengths) chain {
	c := newChain(d.table, d.policy())
	if lengths != 0 && d.table == ipTable {
		toResolver := nft.Rule(d.server.is(dataplane.Gateway(p.subnet).AsSlice()...), d.port.is(bigEndian(dataplane.DNSPort)...))
		c.rules = append(c.rules, nft.Rule(isUDP, toResolver, back), nft.Rule(isTCP, toResolver, back))
	}
	for bits := 32; bits >= 0; bits-- {
		if lengths&(1<<bits) == 0 {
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
	return member(set, opener.AsSlice(), rule.To.Masked().Addr().AsSlice(), lastAddress(rule.To).AsSlice())
}
