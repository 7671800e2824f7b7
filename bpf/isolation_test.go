package bpf

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func (h *host) isolate(addr netip.Addr, networks ...uint32) {
	h.t.Helper()
	must(h.t, h.SetNetworks(addr, networks, true))
}

func TestIsolationHoldsBothWaysWhateverTheRules(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		h.converses(p, p.toward(db))
		must(h.t, h.SetRule(web, only(db), true))
		h.isolate(db, 1)
		h.drops(p.again(), asDenied)
		h.drops(p.toward(db).again().reply(), asDenied)
		h.drops(p.toward(db).again().refusal(), asDenied)
		h.drops(p.between(at(db, 40000), at(cache, 80)), asDenied)
		h.carries(p.between(at(db, 40000), at(gateway, 80)), p.between(at(db, 40000), at(stranger, 80)))

		must(h.t, h.SetNetworks(web, []uint32{2, 1}, false))
		h.translates(p.again(), p.toward(db).again())
		h.carries(p.toward(cache))
	})
}

func TestOnlyASharedNetworkJoinsTheIsolated(t *testing.T) {
	h, most := newHost(t), len(netMembership{}.Networks)
	networks := rapid.SliceOfNDistinct(rapid.Uint32Range(1, 2000), 0, most, rapid.ID)
	rapid.Check(t, func(t *rapid.T) {
		h.t = t
		ours, theirs := networks.Draw(t, "ours"), networks.Draw(t, "theirs")
		weAre, theyAre := rapid.Bool().Draw(t, "we are isolated"), rapid.Bool().Draw(t, "they are")
		must(t, h.SetNetworks(web, ours, weAre))
		must(t, h.SetNetworks(db, theirs, theyAre))
		p, request := udp(at(web, 40000), at(db, 80)), arp(web, db)
		if !weAre && !theyAre || slices.ContainsFunc(ours, func(id uint32) bool { return slices.Contains(theirs, id) }) {
			h.carries(p)
			h.want(h.send(web, request), passed, request)
			h.want(h.receive(db, request), passed, request)
		} else {
			h.drops(p, asDenied)
			h.dropsFrame(web, request, asDenied)
			h.want(h.receive(db, arp(web, gateway)), dropped, arp(web, gateway))
		}
	})

	h.t = t
	var rising []uint32
	for id := range uint32(2*most - 1) {
		rising = append(rising, id)
	}
	h.isolate(web, rising[:most]...)
	h.isolate(db, slices.Concat(rising[most:], rising[most-1:most])...)
	h.carries(ping(web, db, 1))
	wantError(t, h.SetNetworks(web, rising[:most+1], true), "at most 32")
}

func TestIsolatedHearsNoFloodedFrame(t *testing.T) {
	h := newHost(t)
	h.isolate(db, 1)
	for _, from := range []netip.Addr{web, gateway} {
		frame := udp(at(from, 40000), at(db.Next(), 80)).frame()
		h.want(h.receive(db, frame), dropped, frame)
	}
}

func TestIsolatedHearsOnlyTheHostsBroadcasts(t *testing.T) {
	h := newHost(t)
	h.isolate(db, 1)
	for _, group := range []netip.Addr{broadcast, everyone, multicast} {
		frame, hosts := udp(at(web, 40000), at(group, 80)).frame(), udp(at(gateway, 40000), at(group, 80)).frame()
		h.want(h.receive(db, frame), dropped, frame)
		h.want(h.receive(cache, frame), passed, frame)
		h.want(h.receive(db, hosts), passed, hosts)
	}
	h.want(h.receive(db, arp(gateway, db)), passed, arp(gateway, db))
	h.want(h.send(db, arp(db, gateway)), passed, arp(db, gateway))
}
