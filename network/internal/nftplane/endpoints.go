package nftplane

import (
	"net/netip"
	"slices"

	"yoq/network/internal/dataplane"
)

// queueEndpoints queues first all that lets less through, and then the rest.
func (p *Plane) queueEndpoints(b *batch, endpoints map[netip.Addr]*dataplane.Endpoint) {
	type step struct {
		owner          netip.Addr
		deleted, added []element
	}
	var tighten, loosen []step
	for addr, endpoint := range endpoints {
		if endpoint != nil && p.endpoints[addr] == nil {
			b.replace(nil, []element{member(p.sets.ports, portName(addr))})
		}
		deleted, added := p.endpoints.diff(addr, p.endpointElements(addr, endpoint))
		oldDenials, oldPermits := p.sets.splitDenials(deleted)
		newDenials, newPermits := p.sets.splitDenials(added)
		tighten = append(tighten, step{addr, oldPermits, newDenials})
		loosen = append(loosen, step{addr, oldDenials, newPermits})
	}
	for _, s := range slices.Concat(tighten, loosen) {
		for added := range slices.Chunk(s.added, elementsPerMessage) {
			p.endpoints.replace(b, s.owner, nil, added)
		}
		for deleted := range slices.Chunk(s.deleted, elementsPerMessage) {
			p.endpoints.replace(b, s.owner, deleted, nil)
		}
	}
}

func (s *sets) splitDenials(elements []element) (denials, others []element) {
	for _, e := range elements {
		if e.set == s.unicast.denied || e.set == s.group.denied || e.set == s.isolated || e.set == s.isolatedPorts {
			denials = append(denials, e)
		} else {
			others = append(others, e)
		}
	}
	return denials, others
}

func (p *Plane) endpointElements(addr netip.Addr, endpoint *dataplane.Endpoint) []element {
	if endpoint == nil {
		return nil
	}
	s, ip, mac := p.sets, addr.AsSlice(), dataplane.MAC(addr)
	elements := []element{
		member(s.senders, portName(addr), mac, ip),
		member(s.receivers, mac, ip),
		member(s.selves, ip, ip),
	}
	if endpoint.Collective {
		elements = append(elements, member(s.collective, ip))
	}
	groups := p.groups()
	for _, rule := range endpoint.Rules {
		elements = append(elements, s.unicast.element(addr, rule))
		if slices.ContainsFunc(groups[:], rule.To.Overlaps) {
			elements = append(elements, s.group.element(addr, rule))
		}
	}
	return append(elements, s.isolationElements(addr, endpoint)...)
}
