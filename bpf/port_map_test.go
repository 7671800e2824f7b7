package bpf

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

var (
	visitor   = at(stranger, 40000)
	published = at(public, 8080)
	target    = at(web, 80)
	anyAddr   = at(netip.Addr{}, 8080)
)

// publish maps port 8080 of the uplink to web, for both TCP and UDP.
func (h *host) publish() {
	h.t.Helper()
	must(h.t, h.PortMap().SetAddrs([]netip.Addr{public, public.Next()}))
	must(h.t, h.PortMap().Set(anyAddr, false, target))
	must(h.t, h.PortMap().Set(anyAddr, true, target))
}

// arrive runs port_map, and gives its verdict in tc's terms.
func (h *host) arrive(frame []byte) outcome {
	h.t.Helper()
	const xdpDrop, xdpPass = 1, 2
	xdp, _ := h.PortMap().Programs()
	md := []uint32{0, uint32(len(frame)), 0, uplinkIndex, 0, 0}
	opts := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: md}
	action, err := xdp.Run(&opts)
	must(h.t, err)
	return outcome{verdict: map[uint32]verdict{xdpDrop: dropped, xdpPass: passed}[action], frame: opts.DataOut}
}

func (h *host) leave(frame []byte) outcome {
	h.t.Helper()
	_, replies := h.PortMap().Programs()
	return runFilters(h.t, uplinkIndex, frame, replies)
}

// wantMapped checks what hook makes of frame. MAC addresses are left to routing.
func (h *host) wantMapped(hook func([]byte) outcome, frame, want []byte) {
	h.t.Helper()
	h.want(hook(frame), passed, patched(want, 0, frame[:etherTypeAt]...))
}

func (h *host) mapsIn(p, want packet) {
	h.t.Helper()
	h.wantMapped(h.arrive, p.frame(), want.frame())
}

func (h *host) mapsOut(p, want packet) {
	h.t.Helper()
	h.wantMapped(h.leave, p.frame(), want.frame())
}

func (h *host) visits(p packet, target netip.AddrPort) {
	h.t.Helper()
	seen := p.between(p.from, target)
	h.mapsIn(p, seen)
	h.mapsOut(seen.reply(), p.reply())
	h.mapsIn(p.again(), seen.again())
}

// eachVisit runs test with a packet for the published port, and with what its target must see.
func eachVisit(t *testing.T, test func(h *host, p, seen packet)) {
	bare := udp(visitor, published)
	bare.noChecksum = true
	options := tcp(visitor, published, syn)
	options.options = []byte{1, 1, 1, 0}
	for name, p := range map[string]packet{
		"TCP": tcp(visitor, published, syn), "UDP": udp(visitor, published), "UDP with no checksum": bare, "IP options": options,
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.publish()
			test(h, p, p.between(visitor, target))
		})
	}
}

func TestMapsPortAndKeepsClientsAddress(t *testing.T) {
	eachVisit(t, func(h *host, p, seen packet) {
		h.visits(p, target)
		for _, payload := range [][]byte{summingToZero(p), summingToZero(seen)} {
			h.mapsIn(p.carrying(payload), seen.carrying(payload))
		}
		// The same packets then pass the veth, and are tracked apart there.
		if p.options == nil {
			h.deny(web, anywhere)
			h.converses(seen, seen)
			h.wantFlows(2)
		}
	})
}

func TestMapsFragments(t *testing.T) {
	eachVisit(t, func(h *host, p, seen packet) {
		for i := range p.fragments() {
			h.wantMapped(h.arrive, p.fragments()[i], seen.fragments()[i])
		}
		for i := range p.fragments() {
			h.wantMapped(h.leave, seen.reply().fragments()[i], p.reply().fragments()[i])
		}
		for _, sameID := range p.between(visitor, at(public, 22)).fragments() {
			h.wantMapped(h.arrive, sameID, sameID)
		}
	})
}

func TestMapsErrors(t *testing.T) {
	eachVisit(t, func(h *host, p, seen packet) {
		h.mapsIn(p.reply().refusal(), p.reply().refusal())
		h.visits(p, target)
		h.mapsIn(p.reply().refusal(), seen.reply().refusal())
		h.mapsIn(p.reply().bounce(router, unreachable), seen.reply().bounce(router, unreachable))
		h.mapsOut(seen.refusal(), p.refusal())
		h.mapsOut(seen.bounce(public, timeExceeded), p.bounce(public, timeExceeded))
	})
}

func TestPortOfOneAddressComesFirst(t *testing.T) {
	eachVisit(t, func(h *host, p, _ packet) {
		must(h.t, h.PortMap().Set(published, p.protocol == unix.IPPROTO_UDP, at(db, 81)))
		h.visits(p, at(db, 81))
		h.visits(p.toward(public.Next()), target)
	})
}

func TestLeavesTheRestToTheStack(t *testing.T) {
	h := newHost(t)
	h.publish()
	must(t, h.PortMap().Delete(anyAddr, true))
	must(t, h.PortMap().Delete(anyAddr, true))
	must(t, h.PortMap().SetAddrs([]netip.Addr{netip.AddrFrom16(public.As16())}))
	p := tcp(visitor, published, syn)
	for _, frame := range [][]byte{
		udp(visitor, published).frame(),
		ping(stranger, public, 8080).frame(),
		p.between(visitor, at(public, 22)).frame(),
		p.toward(public.Next()).frame(),
		p.again().frame(), // Its connection began without us.
		p.flagged(syn | ack).frame(),
		p.between(at(roamer, 40000), published).frame(),
		p.between(at(router, 40000), published).frame(), // There is no route back.
		p.fragments()[1],
		tagged(p.frame(), unix.ETH_P_8021Q, 5),
		tagged(p.toward(web).frame(), unix.ETH_P_8021Q, 5),
		tagged(p.frame(), unix.ETH_P_8021Q, 0),
		arp(router, public),
	} {
		h.wantMapped(h.arrive, frame, frame)
		h.wantMapped(h.leave, frame, frame)
	}
	h.wantFlows(0)
	h.visits(p, target)
}

func TestUplinkCannotAddressAContainer(t *testing.T) {
	h := newHost(t)
	h.publish()
	p := tcp(visitor, target, syn)
	priority := tagged(p.frame(), unix.ETH_P_8021Q, 0xe000)
	for _, frame := range [][]byte{
		p.frame(),
		p.piece(0, p.segment()[:8], true),
		p.piece(8, p.segment()[8:], false),
		priority,
		tagged(priority, unix.ETH_P_8021AD, 0),
	} {
		h.want(h.arrive(frame), dropped, frame)
	}
}

func TestOnlyAConnectionStaysWithTheOldTarget(t *testing.T) {
	eachVisit(t, func(h *host, p, _ packet) {
		h.visits(p, target)
		isUDP := p.protocol == unix.IPPROTO_UDP
		must(h.t, h.PortMap().Set(anyAddr, isUDP, at(db, 80)))
		if !isUDP {
			h.visits(p.again(), target)
		}
		h.visits(p, at(db, 80))

		must(h.t, h.PortMap().Delete(anyAddr, isUDP))
		if !isUDP {
			h.visits(p.again(), at(db, 80))
		}
		h.mapsIn(p, p)
	})
}

func TestPortSpreadsOverItsTargets(t *testing.T) {
	h, targets := newHost(t), []netip.AddrPort{target, at(db, 81), at(cache, 82)}
	h.publish()
	must(t, h.PortMap().Balance(anyAddr, true, targets, []netip.AddrPort{at(web, 83)}))
	const clients = 150
	shares := map[netip.AddrPort]int{}
	for i := range uint16(clients) {
		p := udp(at(stranger, 40000+2*i), published)
		got := h.arrive(p.frame()).frame
		for _, to := range targets {
			if bytes.Equal(got[ipAt:], p.between(p.from, to).frame()[ipAt:]) {
				shares[to]++
			}
		}
	}
	if a, b, c := shares[targets[0]], shares[targets[1]], shares[targets[2]]; a+b+c != clients || min(a, b, c) < clients/4 {
		t.Errorf("the shares are %v", shares)
	}
	wantError(t, h.PortMap().Balance(anyAddr, true, nil, slices.Repeat(targets[:1], 241)), "the most is 240")
}

func TestDrainingTargetKeepsOnlyItsFlows(t *testing.T) {
	eachVisit(t, func(h *host, p, _ packet) {
		isUDP, late := p.protocol == unix.IPPROTO_UDP, p.between(at(stranger, 40001), published)
		h.visits(p, target)
		must(h.t, h.PortMap().Balance(anyAddr, isUDP, nil, []netip.AddrPort{target}))
		h.visits(p.again(), target)
		h.want(h.arrive(late.frame()), dropped, late.frame())

		must(h.t, h.PortMap().Balance(anyAddr, isUDP, []netip.AddrPort{at(db, 81)}, []netip.AddrPort{target}))
		h.visits(p.again(), target)
		h.mapsIn(late, late.between(late.from, at(db, 81)))

		// That one has left without an answer.
		must(h.t, h.PortMap().Set(anyAddr, isUDP, at(cache, 82)))
		h.visits(late, at(cache, 82))
	})
}

func TestClashingVisitIsLeftToTheStack(t *testing.T) {
	eachVisit(t, func(h *host, p, seen packet) {
		h.visits(p, target)
		h.mapsIn(p.toward(public.Next()), p.toward(public.Next()))
		h.mapsOut(seen.reply(), p.reply())
	})
}

func TestAnswerToAMasqueradedDatagramIsNoVisit(t *testing.T) {
	h := newHost(t)
	h.publish()
	p := udp(published, visitor)
	h.mapsOut(p, p)
	h.mapsIn(p.reply(), p.reply())
	h.wait(time.Minute)
	h.visits(p.reply(), target)
}

func TestVisitIsLeftToTheStackWhenTheTableIsFull(t *testing.T) {
	eachVisit(t, func(h *host, p, _ packet) {
		h.fillFlows(smallTable/2, time.Hour)
		h.mapsIn(p, p)
	})
}
