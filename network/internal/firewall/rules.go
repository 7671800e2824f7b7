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

// A chain is given with its rules.
type chain struct {
	*nftables.Chain
	rules []nft.Exprs
}

func (t *Table) chains() (chains []chain) {
	const filter, nat = nftables.ChainTypeFilter, nftables.ChainTypeNAT
	add := func(name string, kind nftables.ChainType, hook *nftables.ChainHook, priority *nftables.ChainPriority, rules ...nft.Exprs) {
		chains = append(chains, chain{&nftables.Chain{Table: t.table, Name: name, Type: kind, Hooknum: hook, Priority: priority}, rules})
	}
	if !t.private || t.cluster.IsValid() { // In a private namespace, only the tunnel listens on loopback.
		add("loopback", filter, nftables.ChainHookPrerouting, nftables.ChainPriorityRaw, t.loopbackRules()...)
	}
	add("prerouting", nat, nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest, t.inboundRules()...)
	add("forward", filter, nftables.ChainHookForward, nftables.ChainPriorityFilter, t.forwardRules()...)
	add("postrouting", nat, nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource, t.outboundRules()...)
	if t.cluster.IsValid() { // To other hosts' rules, the gateway's address would pass for a container's.
		add("input", filter, nftables.ChainHookInput, nftables.ChainPriorityFilter, nft.Rule(fromTunnel(), t.toGateway(), drop()))
	}
	return chains
}

func fromBridge() nft.Exprs { return nft.Link(expr.MetaKeyIIFNAME, dataplane.Bridge) }
func toBridge() nft.Exprs   { return nft.Link(expr.MetaKeyOIFNAME, dataplane.Bridge) }
func fromTunnel() nft.Exprs { return nft.Link(expr.MetaKeyIIFNAME, dataplane.Tunnel) }
func toTunnel() nft.Exprs   { return nft.Link(expr.MetaKeyOIFNAME, dataplane.Tunnel) }
func accept() nft.Exprs     { return nft.Verdict(expr.VerdictAccept) }
func drop() nft.Exprs       { return nft.Verdict(expr.VerdictDrop) }

func (t *Table) toGateway() nft.Exprs {
	return nft.Address(nft.Destination, netip.PrefixFrom(dataplane.Gateway(t.subnet), 32))
}

func isLoopback(offset uint32) nft.Exprs {
	return nft.Address(offset, netip.MustParsePrefix("127.0.0.0/8"))
}

// loopbackRules do for yoq's links what routing does unless route_localnet is
// set. Every packet meets them, so the address, which the kernel compares
// without a call, comes first. A NAT chain would miss what is not tracked.
func (t *Table) loopbackRules() (rules []nft.Exprs) {
	links := []nft.Exprs{fromBridge()}
	if t.cluster.IsValid() {
		links = append(links, fromTunnel())
	}
	for _, from := range links {
		rules = append(rules, nft.Rule(isLoopback(nft.Destination), from, drop()), nft.Rule(isLoopback(nft.Source), from, drop()))
	}
	return rules
}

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
		nft.Rule(clients, within(s.waiting, fields...), drop()),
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
		clients := nft.Rule(nft.Not(fromBridge()), nft.ToLocalAddress(), nft.Not(isLoopback(nft.Destination)))
		if t.cluster.IsValid() { // Other hosts' containers go by the relay too, which knows their rules.
			clients = nft.Rule(clients, nft.Not(fromTunnel()))
		}
		return toPorts(clients)
	}

	// Through the uplink, a container would reach a published port as the
	// host itself, and its rules could not be applied.
	toHost := nft.Rule(fromBridge(), within(t.hostAddrs, nft.LoadDestination))
	toNames := nft.Exprs{nft.LoadPort(nft.Reg), &expr.Cmp{Register: nft.Reg, Data: portField(dataplane.DNSPort)[:2]}}
	ping := nft.Exprs{nft.LoadProtocol(nft.Reg), &expr.Cmp{Register: nft.Reg, Data: []byte{unix.IPPROTO_ICMP}}}
	rules := append([]nft.Exprs{nft.Rule(t.toGateway(), toNames, accept())}, toPorts(toHost)...)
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
	return append(rules, drop())
}
