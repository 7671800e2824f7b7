package bpf

import (
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestRuleHoldsInOneDirection(t *testing.T) {
	eachProtocol(t, db, func(h *host, p packet) {
		h.deny(db, only(web))
		h.drops(p.reply(), asDenied)
		h.converses(p, p)
		h.carries(p.refusal(), p.reply().refusal())
		h.translatesFragments(p.reply(), p.reply())

		h.drops(p.between(p.to, at(web, p.from.Port()+1)), asDenied)
		h.drops(p.between(at(db, p.from.Port()), at(web, p.to.Port())), asDenied)
		h.carries(p.between(at(db, p.from.Port()), at(cache, p.to.Port())))
	})
}

func TestServerCannotOpenAFlowOnItsClientsPorts(t *testing.T) {
	h := newHost(t)
	h.deny(db, only(web))
	p := tcp(at(web, 40000), at(db, 80), syn)
	h.converses(p, p)
	h.drops(p.reply().flagged(syn), asDenied)
	h.carries(p.again().reply())

	h.carries(ping(web, db, 0)) // Its tuple is the same both ways.
	h.drops(ping(db, web, 0), asDenied)
}

func TestLongestPrefixDecides(t *testing.T) {
	h := newHost(t)
	to := func(addr netip.Addr) packet { return udp(at(web, 40000), at(addr, 80)) }
	h.deny(web, anywhere)
	must(t, h.SetRule(web, subnet, true))
	h.deny(web, netip.MustParsePrefix("10.42.3.77/23"))
	must(t, h.SetRule(web, only(stranger), true))
	h.carries(to(cache), to(gateway), to(stranger), to(netip.MustParseAddr("10.42.4.0")))
	h.drops(to(db), asDenied)
	h.drops(to(netip.MustParseAddr("10.42.2.0")), asDenied)
	h.drops(to(stranger.Next()), asDenied)

	for range 2 {
		must(t, h.DeleteRule(web, netip.MustParsePrefix("10.42.2.0/23")))
	}
	h.carries(to(db))
}

func TestRulesJudgeTheBackend(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		h.deny(web, only(db))
		h.drops(p, asDenied)
		h.wantFlows(0)

		h.deny(web, anywhere)
		h.deny(db, anywhere)
		must(h.t, h.SetRule(web, only(db), true))
		h.converses(p, p.toward(db))
	})
}

func TestNewRuleCutsOldFlows(t *testing.T) {
	eachProtocol(t, db, func(h *host, p packet) {
		h.converses(p, p)
		h.deny(web, only(db))
		h.drops(p.again(), asDenied)
		h.drops(p.again().reply(), asDenied)
		must(h.t, h.DeleteRule(web, only(db)))
		h.carries(p.again(), p.again().reply())
	})
}

func TestNewRuleCutsOldFlowsToOutside(t *testing.T) {
	eachProtocol(t, stranger, func(h *host, p packet) {
		h.converses(p, p)
		h.deny(web, anywhere)
		// A server that keeps sending must not come to be taken for the client.
		for range 10 {
			h.want(h.receive(web, p.again().reply().frame()), dropped, p.again().reply().frame())
			h.drops(p.again(), asDenied)
			h.wait(25 * time.Second)
		}
	})
}

func TestDeniedPacketLeavesNoState(t *testing.T) {
	eachProtocol(t, db, func(h *host, p packet) {
		h.deny(web, only(db))
		h.drops(p, asDenied)
		for _, fragment := range p.fragments() {
			h.dropsFrame(web, fragment, asDenied)
		}
		h.wantFlows(0)
		if key, err := h.maps[netMapFragments].NextKeyBytes(nil); key != nil || err != nil {
			h.t.Fatalf("fragments of %x are expected; %v", key, err)
		}
	})
}

func TestFlowsFromOutsideAreAnswered(t *testing.T) {
	for _, client := range []netip.Addr{gateway, stranger} {
		eachProtocol(t, db, func(h *host, p packet) {
			p.from = at(client, p.from.Port())
			h.deny(db, anywhere)
			h.want(h.receive(cache, p.frame()), passed, p.frame()) // Flooded.
			h.drops(p.reply(), asDenied)
			h.converses(p, p)
			h.carries(p.refusal())
		})
	}
}

func TestResolverIsOpenToAll(t *testing.T) {
	h := newHost(t)
	h.deny(web, anywhere)
	query := udp(at(web, 40000), at(gateway, 53))
	h.converses(query, query)
	h.translatesFragments(query, query)
	h.wantFlows(0)
	h.converses(tcp(query.from, query.to, syn), tcp(query.from, query.to, syn))
	h.drops(query.toward(stranger), asDenied)
	h.drops(udp(query.from, at(gateway, 54)), asDenied)
	h.drops(ping(web, gateway, 53).flagged(echoReply), asDenied)
}

func TestRulesHoldForEachCopyOfABroadcast(t *testing.T) {
	h := newHost(t)
	h.deny(web, only(db))
	for _, group := range []netip.Addr{broadcast, everyone, multicast} {
		p := udp(at(web, 40000), at(group, 80))
		for _, frame := range append(p.fragments(), p.frame()) {
			h.want(h.send(web, frame), passed, frame)
			h.want(h.receive(cache, frame), passed, frame)
			h.want(h.receive(db, frame), dropped, frame)
		}
	}
	h.wantFlows(0)
}

func TestWhatAContainerMayNotSend(t *testing.T) {
	p := udp(at(web, 40000), at(cache, 80))
	routed := p
	routed.options = append([]byte{131, 7, 4}, append(db.AsSlice(), 0)...) // A loose source route.
	request, theirs := arp(web, db), udp(at(cache, 40000), at(db, 80))
	for name, tc := range map[string]struct {
		frame  []byte
		reason Drops
	}{
		"another's MAC":            {patched(p.frame(), 6, macOf(db)...), asSpoofed},
		"the gateway's MAC":        {patched(p.frame(), 6, macOf(gateway)...), asSpoofed},
		"another's address":        {patched(p.frame(), ipAt+12, db.AsSlice()...), asSpoofed},
		"no address":               {patched(p.frame(), ipAt+12, 0, 0, 0, 0), asSpoofed},
		"another's both":           {theirs.frame(), asSpoofed},
		"to another's MAC":         {patched(p.frame(), 0, macOf(db)...), asSpoofed},
		"to every MAC":             {patched(p.frame(), 0, macOf(everyone)...), asSpoofed},
		"a container as a router":  {patched(p.toward(stranger).frame(), 0, macOf(db)...), asSpoofed},
		"a group at one MAC":       {patched(p.toward(everyone).frame(), 0, macOf(db)...), asSpoofed},
		"ARP from another's MAC":   {patched(request, 6, macOf(db)...), asSpoofed},
		"ARP with another's MAC":   {patched(request, ipAt+8, macOf(db)...), asSpoofed},
		"ARP as the gateway":       {patched(request, ipAt+14, gateway.AsSlice()...), asSpoofed},
		"ARP with a long MAC":      {patched(request, ipAt+4, 8), asMalformed},
		"ARP with a long address":  {patched(request, ipAt+5, 16), asMalformed},
		"ARP for another protocol": {patched(request, ipAt+2, 0x86, 0xdd), asMalformed},
		"ARP cut short":            {request[:ipAt+17], asMalformed},
		"IPv6":                     {ethernet(web, db, unix.ETH_P_IPV6, []byte{0x60}, make([]byte, 47)), asProtocol},
		"VLAN":                     {tagged(p.frame(), unix.ETH_P_8021Q, 5), asProtocol},
		"VLAN 0":                   {tagged(p.frame(), unix.ETH_P_8021Q, 0), asProtocol},
		"802.1ad":                  {tagged(p.frame(), unix.ETH_P_8021AD, 0), asProtocol},
		"802.3":                    {patched(p.frame(), etherTypeAt, 0, 41), asProtocol},
		"source route":             {routed.frame(), asProtocol},
		"error for another's flow": {theirs.bounce(web, unreachable).frame(), asSpoofed},
		"error to a third party":   {p.reply().refusal().toward(db).frame(), asMalformed},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.carries(theirs)
			h.dropsFrame(web, tc.frame, tc.reason)
			h.wantFlows(1)
		})
	}
}

func TestARPAndIGMPPass(t *testing.T) {
	h := newHost(t)
	report := packet{from: at(web, 0), to: at(multicast, 0), protocol: unix.IPPROTO_IGMP,
		options: []byte{148, 4, 0, 0}, payload: make([]byte, 8)}
	h.carries(report)
	h.deny(web, anywhere)
	h.want(h.send(web, arp(web, db)), passed, arp(web, db))
	h.want(h.receive(db, arp(web, db)), passed, arp(web, db))
}

func TestGatewayIsNoWayRoundARule(t *testing.T) {
	h := newHost(t)
	p := udp(at(web, 40000), at(db, 80))
	detour := patched(p.frame(), 0, macOf(gateway)...)
	h.carriesFrame(detour, p.frame())
	h.deny(web, only(db))
	h.dropsFrame(web, detour, asDenied)
}

func TestStraysAreJudgedByTheirSendersRules(t *testing.T) {
	eachProtocol(t, db, func(h *host, p packet) {
		h.converses(p, p)
		orphan := p.reply().fragments()[1]
		unrelated := p.between(at(web, 1), p.to).refusal()
		h.carriesFrame(orphan, orphan)
		h.carries(unrelated)
		h.wantFlows(1)

		h.deny(db, only(web))
		h.dropsFrame(db, orphan, asDenied)
		h.drops(unrelated, asDenied)
	})
}

func TestUnknownLinkPassesNothing(t *testing.T) {
	h := newHost(t)
	for _, frame := range [][]byte{arp(web, db), ping(web, db, 1).frame()} {
		h.want(runFilters(t, spareIndex, frame, h.hook(false)...), dropped, frame)
	}
}

func TestFlowsTimeOut(t *testing.T) {
	c, d := tcp(at(web, 40000), at(db, 80), syn), udp(at(web, 40000), at(db, 80))
	open, bye := []packet{c, c.reply(), c.again()}, c.flagged(fin|ack)
	for name, tc := range map[string]struct {
		packets []packet
		timeout time.Duration
	}{
		"SYN":            {open[:1], 30 * time.Second},
		"SYN answered":   {open[:2], 30 * time.Second},
		"SYN repeated":   {[]packet{c, c.reply(), c}, 30 * time.Second},
		"refused":        {[]packet{c, c.flagged(rst).reply()}, 10 * time.Second},
		"connected":      {open, 5 * 24 * time.Hour},
		"half closed":    {append(open, bye), time.Hour},
		"closed":         {append(open, bye, bye.reply(), c.again()), 10 * time.Second},
		"reset in vain":  {append(open, c.flagged(rst), c.again().reply()), 5 * 24 * time.Hour},
		"datagrams":      {[]packet{d, d, d}, 30 * time.Second},
		"one answer":     {[]packet{d, d.reply()}, 30 * time.Second},
		"a conversation": {[]packet{d, d.reply(), d}, 3 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.deny(db, anywhere)
			h.carries(tc.packets...)
			h.wait(tc.timeout - 3*time.Second)
			if live := h.sweep().Live; live != 1 {
				t.Fatalf("%d flows live shortly before %s, want 1", live, tc.timeout)
			}
			h.wantFlows(1)

			h.wait(3 * time.Second)
			h.drops(tc.packets[0].again().reply(), asDenied)
			if live := h.sweep().Live; live != 0 {
				t.Fatalf("%d flows live after %s, want 0", live, tc.timeout)
			}
			h.wantFlows(0)
		})
	}
}

func TestSweepFreesWhatAMovedFlowLeft(t *testing.T) {
	h := newHost(t)
	p := udp(at(web, 40000), at(vip, 80))
	for _, backend := range []netip.Addr{db, cache} {
		h.serve(vip, backend)
		h.converses(p, p.toward(backend))
	}
	h.sweep()
	h.wantFlows(1)
	h.translates(p.toward(cache).reply(), p.reply())
}

func TestSweepsOnceASecond(t *testing.T) {
	h := newHost(t)
	h.carries(ping(web, db, 1))
	h.wait(time.Minute)
	h.lastSwept(now(t) - uint64(20*time.Millisecond))
	_, err := h.Sweep()
	must(t, err)
	h.wantFlows(1)
}
