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

// beforeBridgeNetfilter is a priority in the bridge family. At 0, br_netfilter
// shows frames to the ip family.
const beforeBridgeNetfilter = -300

var (
	multicast        = netip.MustParsePrefix("224.0.0.0/4")
	limitedBroadcast = netip.MustParsePrefix("255.255.255.255/32")
)

// groups returns the destinations that are bridged rather than routed.
func (p *Plane) groups() [3]netip.Prefix {
	return [...]netip.Prefix{multicast, limitedBroadcast, netip.PrefixFrom(dataplane.LastAddress(p.subnet), 32)}
}

// toGroup returns rules that do action with broadcasts and multicasts.
func (p *Plane) toGroup(action nft.Exprs) (rules []nft.Exprs) {
	for _, group := range p.groups() {
		rules = append(rules, nft.Rule(destination.within(group), action))
	}
	return rules
}

// guardChains returns the chains of the bridge family. They see every bridge
// of the namespace, and know yoq's by its ports.
func (p *Plane) guardChains() []chain {
	var (
		s        = p.sets
		fromPort = in(s.ports, inPort)
		isIPv4   = etherType.is(bigEndian(unix.ETH_P_IP)...)
		toOneMAC = destinationMAC.and(1, 0, 0, 0, 0, 0).is(0, 0, 0, 0, 0, 0)
		// The bridge hands these to the port's own IP stack, without prerouting.
		linkLocal = destinationMAC.and(0xff, 0xff, 0xff, 0xff, 0xff, 0xf0).is(0x01, 0x80, 0xc2, 0, 0, 0)
		// The host would ignore a frame that bears a container's MAC.
		forHost = setMeta(expr.MetaKeyPKTTYPE, unix.PACKET_HOST)

		hasOptions = nft.Not(payload(expr.PayloadBaseNetworkHeader, 0, 1).and(0x0f).is(5))
		toGateway  = destinationMAC.is(dataplane.MAC(dataplane.Gateway(p.subnet))...)

		arpFormat    = payload(expr.PayloadBaseNetworkHeader, 0, 6).is(0, unix.ARPHRD_ETHER, 0x08, 0x00, 6, 4)
		arpSenderMAC = payload(expr.PayloadBaseNetworkHeader, 8, 6)
		arpSender    = payload(expr.PayloadBaseNetworkHeader, 14, 4)
		arpTarget    = payload(expr.PayloadBaseNetworkHeader, 24, 4)
	)
	hook := func(name string, hook *nftables.ChainHook, rule ...nft.Exprs) chain {
		return newChain(bridgeTable, name, nft.Rule(rule...)).at(nftables.ChainTypeFilter, hook, beforeBridgeNetfilter)
	}
	refuse := func(name string, counter *nftables.Set) chain {
		return newChain(bridgeTable, name, count(counter, inPort), drop)
	}
	return []chain{
		hook("prerouting", nftables.ChainHookPrerouting, fromPort, goTo("guard")),
		hook("input", nftables.ChainHookInput, linkLocal, fromPort, goTo("bad_protocol")),
		newChain(bridgeTable, "forward",
			nft.Rule(toOneMAC, isIPv4, fromPort, drop), // Only a port that awaits Connect is sent such frames.
			// Even ARP, which the gateway answers.
			nft.Rule(in(s.isolatedPorts, inPort), drop),
			nft.Rule(in(s.isolatedPorts, outPort), drop),
		).at(nftables.ChainTypeFilter, nftables.ChainHookForward, beforeBridgeNetfilter),
		hook("postrouting", nftables.ChainHookPostrouting, isIPv4, in(s.ports, outPort), count(s.received, outPort)),

		newChain(bridgeTable, "guard",
			// The kernel finds the protocol only behind a sound header.
			nft.Rule(isIPv4, protocol.exists(), goTo("guard_ipv4")),
			nft.Rule(isIPv4, goTo("malformed")),
			nft.Rule(nft.Not(etherType.is(bigEndian(unix.ETH_P_ARP)...)), goTo("bad_protocol")),
			nft.Rule(arpFormat, arpTarget.exists(), goTo("guard_arp")),
			goTo("malformed"),
		),
		newChain(bridgeTable, "guard_arp",
			nft.Rule(notIn(s.senders, inPort, sourceMAC, arpSender), goTo("spoofed")),
			nft.Rule(notIn(s.senders, inPort, arpSenderMAC, arpSender), goTo("spoofed")),
			forHost, // Also spares a broadcast request the random delay of proxy ARP.
		),
		newChain(bridgeTable, "guard_ipv4", slices.Concat(
			[]nft.Exprs{
				nft.Rule(notIn(s.senders, inPort, sourceMAC, source), goTo("spoofed")),
				nft.Rule(hasOptions, nft.Not(destination.within(multicast)), goTo("bad_protocol")),
			},
			p.toGroup(goTo("guard_group")),
			[]nft.Exprs{
				nft.Rule(nft.Not(toGateway), notIn(s.receivers, destinationMAC, destination), goTo("spoofed")),
				forHost,
			},
		)...),
		newChain(bridgeTable, "guard_group",
			nft.Rule(toOneMAC, goTo("spoofed")),
			jump(groupcast.policy()),
			count(s.groupSent, source),
		),
		denialChain(groupcast, nil, s.groupDenied, s.groupPairDenied),

		refuse("spoofed", s.spoofed),
		refuse("bad_protocol", s.badProtocol),
		refuse("malformed", s.malformed),
	}
}
