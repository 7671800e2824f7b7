package firewall

import (
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

func fromBridge() nft.Exprs { return nft.Link(expr.MetaKeyIIFNAME, dataplane.Bridge) }
func toBridge() nft.Exprs   { return nft.Link(expr.MetaKeyOIFNAME, dataplane.Bridge) }
func fromTunnel() nft.Exprs { return nft.Link(expr.MetaKeyIIFNAME, dataplane.Tunnel) }
func toTunnel() nft.Exprs   { return nft.Link(expr.MetaKeyOIFNAME, dataplane.Tunnel) }
func accept() nft.Exprs     { return nft.Verdict(expr.VerdictAccept) }

func loadInputLink(register uint32) expr.Any {
	return &expr.Meta{Key: expr.MetaKeyIIF, Register: register}
}

// within matches if set has the concatenation of the packet's fields.
func within(set *nftables.Set, fields ...func(register uint32) expr.Any) (match nft.Exprs) {
	for i, load := range fields {
		match = append(match, load(unix.NFT_REG32_00+uint32(i)))
	}
	return append(match, &expr.Lookup{SetName: set.Name, SetID: set.ID, SourceRegister: unix.NFT_REG32_00})
}

// chooseSlot hashes the client into the packet's priority, which forwarding then
// derives afresh. With the hash itself in a key, nft could not load the table
// from a saved ruleset, nor therefore the rest of the host's firewall.
func chooseSlot() nft.Exprs {
	const r = unix.NFT_REG32_00
	return nft.Exprs{
		&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: nft.Source, Len: 4, DestRegister: r},
		&expr.Payload{Base: expr.PayloadBaseTransportHeader, Len: 2, DestRegister: r + 1},
		&expr.Hash{Type: expr.HashTypeJenkins, SourceRegister: r, DestRegister: r, Length: 8, Modulus: slotCount, Seed: 1},
		&expr.Meta{Key: expr.MetaKeyPRIORITY, SourceRegister: true, Register: r},
	}
}

func loadSlot(register uint32) expr.Any {
	return &expr.Meta{Key: expr.MetaKeyPRIORITY, Register: register}
}

// portRules forward the clients of the ports in s, whose key is fields.
func (t *Table) portRules(s portSets, clients nft.Exprs, fields ...func(register uint32) expr.Any) []nft.Exprs {
	toFirst := nft.Rule(clients, nft.TranslateBy(s.first, fields...))
	if t.private {
		return []nft.Exprs{toFirst}
	}
	return []nft.Exprs{
		nft.Rule(clients, within(s.shared, fields...), chooseSlot(), nft.TranslateBy(s.slots, append(fields, loadSlot)...)),
		toFirst,
		nft.Rule(clients, within(s.waiting, fields...), nft.Verdict(expr.VerdictDrop)),
	}
}

func (t *Table) inboundRules() []nft.Exprs {
	toPorts := func(clients nft.Exprs) []nft.Exprs {
		return slices.Concat(
			t.portRules(t.oneAddress, clients, nft.LoadDestination, nft.LoadProtocol, nft.LoadPort),
			t.portRules(t.anyAddress, clients, nft.LoadProtocol, nft.LoadPort),
		)
	}
	if !t.private {
		// A forged packet for 127.0.0.1 is dropped by routing, which DNAT precedes.
		loopback := nft.Address(nft.Destination, netip.MustParsePrefix("127.0.0.0/8"))
		clients := nft.Rule(nft.Not(fromBridge()), nft.ToLocalAddress(), nft.Not(loopback))
		if t.cluster.IsValid() { // Other hosts' containers go by the relay too, which knows their rules.
			clients = nft.Rule(clients, nft.Not(fromTunnel()))
		}
		return toPorts(clients)
	}

	// Through the uplink, a container would reach a published port as the
	// host itself, and its rules could not be applied.
	toHost := nft.Rule(fromBridge(), within(t.hostAddrs, nft.LoadDestination))
	toGateway := nft.Address(nft.Destination, netip.PrefixFrom(dataplane.Gateway(t.subnet), 32))
	toNames := nft.Exprs{nft.LoadPort(nft.Reg), &expr.Cmp{Register: nft.Reg, Data: portField(dataplane.DNSPort)[:2]}}
	ping := nft.Exprs{nft.LoadProtocol(nft.Reg), &expr.Cmp{Register: nft.Reg, Data: []byte{unix.IPPROTO_ICMP}}}
	rules := append([]nft.Exprs{nft.Rule(toGateway, toNames, accept())}, toPorts(toHost)...)
	return append(rules, nft.Rule(fromBridge(), nft.Not(ping), nft.Exprs{
		nft.LoadDestination(nft.Reg),
		&expr.Lookup{SetName: t.gateway.Name, SetID: t.gateway.ID, SourceRegister: nft.Reg, DestRegister: nft.Reg, IsDestRegSet: true},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: nft.Reg},
	}))
}

func (t *Table) outboundRules() (rules []nft.Exprs) {
	if t.cluster.IsValid() {
		// A published port's replica on another host must answer through this one.
		rules = []nft.Exprs{
			nft.Rule(toTunnel(), nft.Conntrack(expr.CtKeySTATUS, nft.StatusDNAT), nft.Not(nft.Address(nft.Source, t.cluster)), nft.Masquerade()),
			nft.Rule(toTunnel(), accept()),
		}
	}
	return append(rules, nft.Rule(nft.Address(nft.Source, t.subnet), nft.Not(nft.Address(nft.Destination, t.subnet)), nft.Not(toBridge()), nft.Masquerade()))
}

func (t *Table) forwardRules() []nft.Exprs {
	rules := []nft.Exprs{nft.Rule(nft.Not(toBridge()), accept())}
	if t.cluster.IsValid() {
		rules = []nft.Exprs{nft.Rule(nft.Not(toBridge()), nft.Not(toTunnel()), accept()), nft.Rule(fromTunnel(), accept())}
	}
	rules = append(rules,
		nft.Rule(fromBridge(), accept()),
		nft.Rule(nft.Conntrack(expr.CtKeySTATE, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), accept()),
		nft.Rule(nft.Conntrack(expr.CtKeySTATUS, nft.StatusDNAT), accept()),
	)
	if !t.private {
		mapped := within(t.targets, nft.LoadDestination, nft.LoadProtocol, nft.LoadPort)
		rules = append(rules, nft.Rule(within(t.xdpLink, loadInputLink), mapped, accept()))
	}
	return append(rules, nft.Verdict(expr.VerdictDrop))
}
