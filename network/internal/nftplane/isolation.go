package nftplane

import (
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

type isolationSets struct {
	isolated      *nftables.Set
	isolatedPorts *nftables.Set
	networks      *nftables.Set // From an endpoint and a number n to its nth network.
	members       *nftables.Set // A network and an endpoint on it.
}

func (s isolationSets) isolationElements(addr netip.Addr, endpoint *dataplane.Endpoint) (elements []element) {
	if endpoint.Isolated {
		elements = append(elements, member(s.isolated, addr.AsSlice()), member(s.isolatedPorts, portName(addr)))
	}
	for n, network := range endpoint.Networks {
		id := nativeOrder.PutUint32(network)
		nth := member(s.networks, addr.AsSlice(), nativeOrder.PutUint32(uint32(n)))
		nth.value = string(id)
		elements = append(elements, nth, member(s.members, id, addr.AsSlice()))
	}
	return elements
}

func (d direction) isolation() string { return d.name + "_isolation" }

// isolationChain returns a chain that drops what passes between containers with
// no network in common. It tries the client's first depth networks.
func (p *Plane) isolationChain(d direction, depth int) chain {
	gateway := dataplane.Gateway(p.subnet).AsSlice()
	c := newChain(ipTable, d.isolation(),
		nft.Rule(nft.Not(d.server.within(p.containers)), back),
		nft.Rule(d.server.is(gateway...), back),
		nft.Rule(d.client.is(gateway...), back),
	)
	for n := range uint32(depth) {
		network := mapped(p.sets.networks, d.client, constant(nativeOrder.PutUint32(n)...))
		c.rules = append(c.rules, nft.Rule(in(p.sets.members, network, d.server), back))
	}
	c.rules = append(c.rules, goTo(d.denial()))
	return c
}

// mapped is the 32 bits that m has for key. They pass through the packet's mark,
// which is put back, as nft cannot list a concatenation with a map in it.
func mapped(m *nftables.Set, key ...field) field {
	const spare = unix.NFT_REG32_15
	mark := meta(expr.MetaKeyMARK, 4)
	setMark := func(r uint32) nft.Exprs {
		return nft.Exprs{&expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: r}}
	}
	return field{4, func(r uint32) nft.Exprs {
		lookup := &expr.Lookup{SetName: m.Name, SourceRegister: r, DestRegister: r, IsDestRegSet: true}
		return nft.Rule(concat(r, key...), nft.Exprs{lookup}, mark.load(spare), setMark(r), mark.load(r), setMark(spare))
	}}
}
