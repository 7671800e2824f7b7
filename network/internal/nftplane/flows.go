package nftplane

import (
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	nft "yoq/network/internal/nftexpr"
)

// A direction says where a packet carries the two ends of its flow.
type direction struct {
	table                *nftables.Table
	name                 string
	client, server, port field
	opens                bool // Whether a tracked flow begins with such a packet.
}

var (
	request   = direction{ipTable, "request", source, destination, destinationPort, true}
	reply     = direction{ipTable, "reply", destination, source, sourcePort, false}
	groupcast = direction{bridgeTable, "group", source, destination, destinationPort, false}
)

func (d direction) policy() string { return d.name + "_policy" }
func (d direction) denial() string { return d.name + "_denied" }

const statusConfirmed = 1 << 3 // IPS_CONFIRMED

var (
	isRequest    = tracked(expr.CtKeyDIRECTION, 1).is(0)
	isReply      = nft.Not(isRequest)
	isFirst      = tracked(expr.CtKeySTATUS, 4).and(nativeOrder.PutUint32(statusConfirmed)...).is(0, 0, 0, 0)
	isTranslated = nft.Conntrack(expr.CtKeySTATUS, nft.StatusDNAT)
	inFlow       = nft.Conntrack(expr.CtKeySTATE, expr.CtStateBitNEW|expr.CtStateBitESTABLISHED)
	inNoFlow     = nft.Conntrack(expr.CtKeySTATE, expr.CtStateBitINVALID|expr.CtStateBitUNTRACKED)
)

// flowChains returns the chains of the ip family.
//
// Each packet of a flow goes through the chain "request" or "reply" once, at a
// point where it bears the addresses that count. Mostly those are the real
// ones, which it has between the two NAT hooks. But unless a container calls a
// service, what counts is the address that it wrote: so its requests are taken
// before NAT, and replies that NAT will change are taken after.
func (p *Plane) flowChains() []chain {
	s := p.sets
	hook := func(name string, hook *nftables.ChainHook, priority nftables.ChainPriority, rules ...nft.Exprs) chain {
		return newChain(ipTable, name, rules...).at(nftables.ChainTypeFilter, hook, priority)
	}
	// After other tables' filters, so that what they drop is not counted.
	late := *nftables.ChainPriorityFilter + 10
	isRedirect := nft.Rule(isICMP, payload(expr.PayloadBaseTransportHeader, 0, 1).is(5))
	quotedDestination := payload(expr.PayloadBaseTransportHeader, 8+nft.Destination, 4)
	hasBytes := func(n uint32) nft.Exprs { return payload(expr.PayloadBaseTransportHeader, n-1, 1).exists() }

	return slices.Concat([]chain{
		hook("prerouting", nftables.ChainHookPrerouting, *nftables.ChainPriorityNATDest-10,
			nft.Rule(fromBridge, goTo("before_nat"))),
		hook("input", nftables.ChainHookInput, late,
			nft.Rule(fromBridge, goTo("between_nat"))),
		hook("forward", nftables.ChainHookForward, late,
			nft.Rule(fromBridge, goTo("between_nat")),
			nft.Rule(toBridge, goTo("between_nat"))),
		hook("output", nftables.ChainHookOutput, late,
			// No setting of the bridge alone turns these off.
			nft.Rule(toBridge, isRedirect, drop),
			nft.Rule(toBridge, goTo("between_nat"))),
		hook("postrouting", nftables.ChainHookPostrouting, *nftables.ChainPriorityNATSource+10,
			nft.Rule(toBridge, inFlow, isReply, goTo("after_nat"))),

		newChain(ipTable, "before_nat", append(p.toGroup(accept),
			nft.Rule(inNoFlow, goTo("no_flow")),
			nft.Rule(nft.Not(inFlow), goTo("related")),
			nft.Rule(isReply, accept),
			p.noteDatagram(request),
			nft.Rule(isFirst, in(s.services, destination), labelBalanced),
			nft.Rule(nft.Not(isBalanced), goTo(request.name)),
		)...),
		newChain(ipTable, "between_nat", append(p.toGroup(accept),
			nft.Rule(inFlow, jump("real_addresses")),
			nft.Rule(fromBridge, count(s.sent, source)),
			nft.Rule(fromBridge, in(s.collective, source), goTo("collective")),
		)...),
		newChain(ipTable, "real_addresses",
			nft.Rule(isRequest, fromBridge, nft.Not(isBalanced), back),
			nft.Rule(isRequest, goTo(request.name)),
			nft.Rule(isTranslated, toBridge, nft.Not(isBalanced), back),
			goTo(reply.name),
		),
		newChain(ipTable, "after_nat",
			p.noteDatagram(reply),
			nft.Rule(isTranslated, nft.Not(isBalanced), goTo(reply.name)),
		),

		// An ICMP error is not judged, so it must be about a packet sent to its sender.
		newChain(ipTable, "related",
			nft.Rule(isICMP, notIn(s.selves, source, quotedDestination), goTo("forged")),
		),
		newChain(ipTable, "forged", count(s.forged, source), drop),

		// A packet that belongs to no flow passes only if it could have opened one.
		newChain(ipTable, "no_flow",
			nft.Rule(isTCP, jump("whole_tcp")),
			nft.Rule(isUDP, jump("whole_header")),
			nft.Rule(isICMP, jump("whole_header")),
			nft.Rule(in(s.services, destination), drop), // It cannot be translated.
			goTo(request.policy()),
		),
		newChain(ipTable, "whole_tcp", nft.Rule(hasBytes(20), back), goTo("truncated")),
		newChain(ipTable, "whole_header", nft.Rule(hasBytes(8), back), goTo("truncated")),
		newChain(ipTable, "truncated", count(s.truncated, source), drop),
	},
		p.directionChains(request), p.directionChains(reply), p.serviceChains(), collectiveChains(),
	)
}

// directionChains returns the chains that judge and count a flow's packets.
func (p *Plane) directionChains(d direction) []chain {
	s := p.sets
	outsider := d
	outsider.name, outsider.client = d.name+"_outside", constant(0, 0, 0, 0)
	return []chain{
		newChain(ipTable, d.name, append([]nft.Exprs{
			nft.Rule(nft.Not(d.client.within(p.subnet)), goTo(outsider.name)),
			jump(d.policy()),
		}, s.countFlow(d)...)...),
		newChain(ipTable, outsider.name, s.countFlow(outsider)...),
		denialChain(d, fromBridge, s.denied, s.pairDenied),
	}
}
