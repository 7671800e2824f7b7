package bpf

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

func TestBalancesAndTranslatesBack(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		h.converses(p, p.toward(db))
		h.wantFlows(1)
	})
}

func TestBalancesAProtocolWithoutPorts(t *testing.T) {
	h := newHost(t)
	h.serve(vip, db)
	p := packet{from: at(web, 0), to: at(vip, 0), protocol: unix.IPPROTO_GRE, payload: []byte("opaque to us")}
	h.converses(p, p.toward(db))
}

func TestTranslatesAnyPacket(t *testing.T) {
	h := newHost(t)
	h.serve(vip, db)
	rapid.Check(t, func(t *rapid.T) {
		h := &host{h.Network, t}
		from, to := at(web, rapid.Uint16().Draw(t, "from")), at(vip, rapid.Uint16().Draw(t, "to"))
		p := rapid.SampledFrom([]packet{tcp(from, to, syn), udp(from, to), ping(web, vip, from.Port())}).Draw(t, "packet")
		p.tos, p.payload = rapid.Byte().Draw(t, "tos"), rapid.SliceOfN(rapid.Byte(), 0, 64).Draw(t, "payload")
		h.converses(p, p.toward(db))
	})
}

// summingToZero returns a payload that gives p a checksum of zero, which UDP
// must send as 0xffff and TCP must not.
func summingToZero(p packet) []byte {
	return p.carrying([]byte{0, 0}).segment()[checksumAt[p.protocol]:][:2]
}

func TestTranslatesChecksumOfZero(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		for _, payload := range [][]byte{summingToZero(p), summingToZero(p.toward(db))} {
			h.translates(p.carrying(payload), p.toward(db).carrying(payload))
		}
	})
}

func TestTranslatesErrorsBothWays(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		seen := p.toward(db)
		h.converses(p, seen)
		for _, kind := range []uint8{unreachable, timeExceeded, parameterProblem} {
			h.translates(seen.bounce(db, kind), p.bounce(vip, kind))
			h.translates(p.reply().bounce(web, kind), seen.reply().bounce(web, kind))
		}
	})
}

func (h *host) translatesFragments(p, want packet) {
	h.t.Helper()
	for i, fragment := range p.fragments() {
		h.carriesFrame(fragment, want.fragments()[i])
	}
}

func TestTranslatesFragmentsBothWays(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		h.translatesFragments(p, p.toward(db))
		h.translatesFragments(p.toward(db).reply(), p.reply())
	})
}

func TestStraysForAServiceAreDropped(t *testing.T) {
	h := newHost(t)
	h.serve(vip, db)
	p := udp(at(web, 40000), at(vip, 80))
	h.dropsFrame(web, p.fragments()[1], asNoBackend)
	h.drops(p.reply().refusal(), asNoBackend)
	h.wantFlows(0)
}

func TestBackendCallsItself(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, web)
		seen := p.between(at(vip, p.from.Port()), at(web, p.to.Port()))
		h.converses(p, seen)
		h.translates(seen.refusal(), p.refusal())
		h.translatesFragments(p.again(), seen.again())
		h.translatesFragments(seen.reply(), p.reply())
	})
}

// movedPort opens p's flow, and returns seen with the other source port that it must get.
func (h *host) movedPort(p, seen packet) packet {
	h.t.Helper()
	segment := h.send(p.from.Addr(), p.frame()).frame[transportAt:]
	if p.protocol == unix.IPPROTO_ICMP {
		segment = segment[4:]
	}
	if be.Uint16(segment) == p.from.Port() {
		h.t.Fatalf("%s kept its source port", p)
	}
	return seen.between(at(seen.from.Addr(), be.Uint16(segment)), seen.to)
}

func TestBackendCallsItselfFromThePortThatItCalls(t *testing.T) {
	h := newHost(t)
	h.serve(vip, web)
	p := udp(at(web, 7946), at(vip, 7946))
	h.converses(p, h.movedPort(p, p.reply()))
	h.wantFlows(1)
}

func TestOneSourcePortForTwoFlows(t *testing.T) {
	for name, to := range map[string][2]netip.Addr{
		"direct first": {db, vip}, "balanced first": {vip, db}, "two services": {vip, otherVIP},
	} {
		t.Run(name, func(t *testing.T) {
			eachProtocol(t, to[0], func(h *host, first packet) {
				h.serve(vip, db)
				h.serve(otherVIP, db)
				h.converses(first, first.toward(db))
				second := first.toward(to[1])
				seen := h.movedPort(second, second.toward(db))
				h.converses(second, seen)
				h.translates(seen.refusal(), second.refusal())
				h.translates(second.reply().refusal(), seen.reply().refusal())
				h.translates(first.toward(db).reply(), first.reply())
			})
		})
	}
}

func TestDrainingBackendKeepsItsFlowsAndGetsNoOthers(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		h.converses(p, p.toward(db))
		must(h.t, h.SetService(vip, []netip.Addr{cache}, []netip.Addr{db}))
		h.translates(p.again(), p.toward(db).again())
		for port := range uint16(10) {
			fresh := p.between(at(web, 50000+port), p.to)
			h.translates(fresh, fresh.toward(cache))
		}

		must(h.t, h.SetService(vip, nil, []netip.Addr{db}))
		h.translates(p.again(), p.toward(db).again())
		h.drops(p.between(at(web, 60000), p.to), asNoBackend)
	})
}

func TestOnlyAConnectionStaysWithARemovedBackend(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		h.converses(p, p.toward(db))
		h.serve(vip, cache)
		if p.protocol == unix.IPPROTO_TCP {
			h.converses(p.again(), p.toward(db).again())
			return
		}
		h.converses(p, p.toward(cache))
		h.carries(p.toward(db).reply()) // It speaks for the service no more.
	})
}

func TestOnlyAConnectionOutlastsItsService(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip, db)
		h.converses(p, p.toward(db))
		must(h.t, h.DeleteService(vip))
		must(h.t, h.DeleteService(vip))
		if p.protocol == unix.IPPROTO_TCP {
			h.converses(p.again(), p.toward(db).again())
		} else {
			h.carries(p)
		}
	})
}

func TestUnansweredSYNLeavesARemovedBackend(t *testing.T) {
	h := newHost(t)
	p := tcp(at(web, 40000), at(vip, 80), syn)
	h.carries(p)
	h.serve(vip, db)
	h.translates(p, p.toward(db))
	h.serve(vip, cache)
	h.converses(p, p.toward(cache))
}

func TestReusedPortIsANewFlow(t *testing.T) {
	p := tcp(at(web, 40000), at(vip, 80), syn)
	for name, ending := range map[string]uint8{"closed": fin | ack, "reset": rst | ack, "abandoned": ack} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.serve(vip, db)
			h.converses(p, p.toward(db))
			h.translates(p.flagged(ending), p.toward(db).flagged(ending))
			h.translates(p.toward(db).flagged(ending).reply(), p.flagged(ending).reply())
			must(t, h.SetService(vip, []netip.Addr{cache}, []netip.Addr{db}))
			h.converses(p, p.toward(cache))
		})
	}
}

func TestClosedFlowGivesUpItsPort(t *testing.T) {
	h := newHost(t)
	h.serve(vip, db)
	p := tcp(at(web, 40000), at(vip, 80), syn)
	h.converses(p, p.toward(db))
	h.translates(p.flagged(rst), p.toward(db).flagged(rst))
	h.converses(p.toward(db), p.toward(db))
}

func TestServiceWithNoBackend(t *testing.T) {
	eachProtocol(t, vip, func(h *host, p packet) {
		h.serve(vip)
		h.drops(p, asNoBackend)
		h.wantFlows(0)
	})
}

// choices returns the backend of each of a run of flows, whose ports are step apart.
func (h *host) choices(backends []netip.Addr, step, flows int) []netip.Addr {
	h.serve(vip, backends...)
	chosen, frame := make([]netip.Addr, flows), tcp(at(web, 0), at(vip, 80), syn).frame()
	for i := range chosen {
		be.PutUint16(frame[transportAt:], uint16(32768+i*step))
		chosen[i] = addrOf(runFilters(h.t, webIndex, frame, h.filter(netProgLbSelect, 0, false)).note[0])
	}
	return chosen
}

// backendsFrom spaces addresses evenly, as they are when services take them in turn.
func backendsFrom(first netip.Addr, stride, n int) []netip.Addr {
	backends := make([]netip.Addr, n)
	for i := range backends {
		backends[i] = netip.AddrFrom4([4]byte(be.AppendUint32(nil, be.Uint32(first.AsSlice())+uint32(i*stride))))
	}
	return backends
}

// Shares are even and only a removed backend's flows move, so that is one in n.
func TestHashingIsEvenAndConsistent(t *testing.T) {
	const flows = 6000
	h := newHost(t)
	random := rand.New(rand.NewPCG(1, 1))
	for _, tc := range []struct {
		n, stride int
		first     uint8
		portStep  int // Linux gives connections the even ports.
	}{
		{2, 1, 2, 1}, {3, 1, 2, 2}, {4, 2, 17, 2}, {5, 256, 9, 1}, {16, 1, 250, 2}, {240, 1, 2, 1},
		{8, 3, 254, 2}, // FNV alone is a fifth out here.
	} {
		n, stride := tc.n, tc.stride
		backends := backendsFrom(netip.AddrFrom4([4]byte{10, 42, 0, tc.first}), stride, n)
		before := h.choices(backends, tc.portStep, flows)

		shares := map[netip.Addr]float64{}
		for _, backend := range before {
			shares[backend]++
		}
		// Pearson's statistic, against a bound that a fair choice exceeds once in a thousand or less.
		fair, freedom, statistic := flows/float64(n), float64(n-1), 0.0
		for _, backend := range backends {
			excess := shares[backend] - fair
			statistic += excess * excess / fair
		}
		if statistic > freedom+4*math.Sqrt(2*freedom)+5 {
			t.Errorf("%d backends from %s, %d apart, have uneven shares (%.0f): %v", n, backends[0], stride, statistic, shares)
		}

		random.Shuffle(n, func(i, j int) { backends[i], backends[j] = backends[j], backends[i] })
		removed, rest := backends[0], backends[1:]
		for i, after := range h.choices(rest, tc.portStep, 500) {
			if !slices.Contains(rest, after) || after != before[i] && before[i] != removed {
				t.Fatalf("removing %s of %d moved a flow from %s to %s", removed, n, before[i], after)
			}
		}
	}
}
