package bpf

import (
	"net/netip"
	"slices"
	"testing"
)

func (h *host) wantPairs(want ...Pair) {
	h.t.Helper()
	got, err := h.Pairs()
	must(h.t, err)
	if len(got) != len(want) || slices.ContainsFunc(want, func(p Pair) bool { return !slices.Contains(got, p) }) {
		h.t.Fatalf("pairs are\n%+v\nwant\n%+v", got, want)
	}
}

func (h *host) wantTraffic(want Traffic) {
	h.t.Helper()
	if got := h.traffic(want.Addr); got != want {
		h.t.Fatalf("traffic is %+v, want %+v", got, want)
	}
}

func size(packets ...packet) (bytes uint64) {
	for _, p := range packets {
		bytes += uint64(len(p.frame()) - ipAt)
	}
	return bytes
}

func TestCountsBothDirectionsOnce(t *testing.T) {
	for name, to := range map[string]netip.Addr{"direct": db, "balanced": vip} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, to, func(h *host, p packet) {
				h.serve(vip, db)
				h.converses(p, p.toward(db))
				h.send(web, arp(web, db))
				h.receive(db, arp(web, db))

				bytes := size(p, p.reply(), p.again())
				h.wantPairs(Pair{Client: web, Server: db, Port: p.to.Port(), Flows: 1, Packets: 3, Bytes: bytes})
				h.wantTraffic(Traffic{Addr: web, Packets: 3, Bytes: bytes})
				h.wantTraffic(Traffic{Addr: db, Packets: 3, Bytes: bytes})
				h.wantTraffic(Traffic{Addr: cache})
			})
		})
	}
}

func TestCountsFlowsResetsAndDenials(t *testing.T) {
	h := newHost(t)
	p := tcp(at(web, 40000), at(db, 80), syn)
	h.carries(p, p, p.flagged(rst).reply(), p)
	h.deny(web, only(db))
	h.drops(p, asDenied)
	h.drops(p.reply(), asDenied)
	h.wantPairs(Pair{Client: web, Server: db, Port: 80, Flows: 2, Packets: 4, Bytes: 4 * size(p), Denied: 2, Resets: 1})
	h.wantTraffic(Traffic{web, 4, 4 * size(p), asDenied})
}

func TestCountsFlowsAcrossTheGateway(t *testing.T) {
	h := newHost(t)
	d := func(from, to netip.Addr, port uint16) packet { return udp(at(from, 40000), at(to, port)) }
	for _, p := range []packet{d(web, stranger, 123), d(stranger, web, 80), d(roamer, web, 80), d(gateway, web, 80), d(web, gateway, 53)} {
		h.carries(p, p.reply())
	}
	h.receive(db, d(stranger, web, 80).frame()) // Flooded.
	each := size(d(web, db, 1))
	h.wantPairs(
		Pair{Client: web, Server: stranger, Port: 123, Flows: 1, Packets: 2, Bytes: 2 * each},
		Pair{Client: netip.IPv4Unspecified(), Server: web, Port: 80, Flows: 2, Packets: 4, Bytes: 4 * each},
		Pair{Client: gateway, Server: web, Port: 80, Flows: 1, Packets: 2, Bytes: 2 * each},
		Pair{Client: web, Server: gateway, Port: 53, Packets: 2, Bytes: 2 * each},
	)
}

func TestCountsABroadcastOnce(t *testing.T) {
	h := newHost(t)
	h.deny(web, only(db))
	p := udp(at(web, 40000), at(broadcast, 80))
	h.carries(p)
	h.receive(cache, p.frame())
	h.receive(db, p.frame())
	h.wantPairs(Pair{Client: web, Server: broadcast, Port: 80, Packets: 1, Bytes: size(p)},
		Pair{Client: web, Server: db, Port: 80, Denied: 1})
}

func TestTrafficPassesWhenPairsAreFull(t *testing.T) {
	h := newHost(t)
	fill(t, h.maps[netMapPairs], smallTable, func(i uint32) (netPair, netPairTraffic) { return netPair{Port: i}, netPairTraffic{} })
	p := ping(web, db, 1)
	h.carries(p)
	h.deny(web, anywhere)
	h.drops(p, asDenied)
	h.wantTraffic(Traffic{web, 1, size(p), asDenied})
}
