package bpf

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

func fill[K, V any](t failer, m *ebpf.Map, n uint32, entry func(i uint32) (K, V)) {
	t.Helper()
	keys, values := make([]K, n), make([]V, n)
	for i := range n {
		keys[i], values[i] = entry(i)
	}
	_, err := m.BatchUpdate(keys, values, nil)
	must(t, err)
}

// now reads the programs' clock.
func now(t failer) uint64 {
	var ts unix.Timespec
	must(t, unix.ClockGettime(unix.CLOCK_MONOTONIC_COARSE, &ts))
	return uint64(ts.Nano())
}

// fillFlows adds n flows that have so long left.
func (h *host) fillFlows(n uint32, left time.Duration) {
	h.t.Helper()
	expires := now(h.t) + uint64(left)
	fill(h.t, h.maps[netMapFlows], 2*n, func(i uint32) (netTuple, netFlow) {
		key := netTuple{Saddr: i, Daddr: i ^ 1} // The other entry's, reversed.
		return key, netFlow{To: key, Expires: expires, IsServer: i%2 == 1}
	})
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func TestLimitOfServices(t *testing.T) {
	h := loadHost(t, NetworkConfig{})
	fill(t, h.maps[netMapServices], 16383, func(i uint32) (uint32, netService) { return i, netService{} })
	h.serve(vip, cache)
	wantError(t, h.SetService(otherVIP, nil, nil), "add service 10.43.0.8: the kernel's table is full at 16384 services; remove some")

	h.serve(vip, db) // A change needs no room.
	p := tcp(at(web, 40000), at(vip, 80), syn)
	h.converses(p, p.toward(db))
}

func TestLimitOfBackends(t *testing.T) {
	h := newHost(t)
	p := udp(at(web, 40000), at(vip, 80))
	h.serve(vip, db)
	h.converses(p, p.toward(db))
	must(t, h.SetService(vip, backendsFrom(db.Next(), 1, 239), []netip.Addr{db}))
	wantError(t, h.SetService(vip, backendsFrom(db.Next(), 1, 240), []netip.Addr{db}), "has 241 backends, and the most is 240")
	h.converses(p, p.toward(db))
}

func TestFullTablesAreClearErrors(t *testing.T) {
	for holds, add := range map[string]func(*host, netip.Addr) error{
		"names":     func(h *host, a netip.Addr) error { return h.DNS().Set(a.String(), a, time.Second) },
		"rules":     func(h *host, a netip.Addr) error { return h.SetRule(web, only(a), true) },
		"links":     func(h *host, a netip.Addr) error { return h.SetLink(a, int(be.Uint32(a.AsSlice()))) },
		"ports":     func(h *host, a netip.Addr) error { return h.PortMap().Set(at(a, 80), false, target) },
		"addresses": func(h *host, a netip.Addr) error { return h.PortMap().SetAddrs(backendsFrom(a, 1, 257)) },
	} {
		t.Run(holds, func(t *testing.T) {
			h := newHost(t)
			var err error
			for _, addr := range backendsFrom(vip, 1, smallTable+1) {
				if err = add(h, addr); err != nil {
					break
				}
			}
			wantError(t, err, "the kernel's table is full at ")
			wantError(t, err, " "+holds+"; ")
		})
	}
}

func TestLimitOfFlows(t *testing.T) {
	const most = 262144
	h := loadHost(t, NetworkConfig{})
	h.serve(vip, db)
	h.fillFlows(most-1, time.Hour)
	last := tcp(at(web, 40000), at(vip, 80), syn)
	h.converses(last, last.toward(db))
	h.drops(last.between(at(web, 40001), last.to), asTableFull)
	h.converses(last.again(), last.toward(db).again())

	start := time.Now()
	if got, want := h.sweep(), (Flows{Live: most, Max: most, Refused: 1}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	t.Logf("a sweep of the full table took %s", time.Since(start))
}

func TestFullTablePassesWhatNeedsNoTranslation(t *testing.T) {
	eachProtocol(t, db, func(h *host, p packet) {
		h.fillFlows(smallTable/2, time.Hour)
		h.deny(db, anywhere)
		h.carries(p, p.between(at(stranger, 1), p.to))
		h.drops(p.reply(), asDenied)
		if got := h.sweep().Refused; got != 2 {
			h.t.Fatalf("%d flows were refused, want 2", got)
		}
	})
}

func TestFlowIsRecordedWholeOrNotAtAll(t *testing.T) {
	h := newHost(t)
	h.serve(vip, db)
	h.fillFlows(smallTable/2-1, time.Hour)
	must(t, h.maps[netMapFlows].Put(netTuple{Protocol: 1}, netFlow{Expires: 1 << 63}))
	h.drops(ping(web, vip, 1), asTableFull)
	if got := len(h.flows()); got != smallTable-1 {
		t.Errorf("the table has %d entries, want %d", got, smallTable-1)
	}
}

func TestFullTableSweepsItself(t *testing.T) {
	for name, left := range map[string]time.Duration{"expired": 0, "closed": 10 * time.Second, "a SYN flood": 28 * time.Second} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.serve(vip, db)
			old := tcp(at(web, 40000), at(vip, 80), syn)
			h.converses(old, old.toward(db))
			h.fillFlows(smallTable/2-1, left)
			p := udp(old.from, old.to)
			h.converses(p, p.toward(db))
			h.translates(old.toward(db).again().reply(), old.again().reply())
			h.wantFlows(2)
		})
	}
}
