package nftplane

import (
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	"yoq/network/internal/nettest"
)

func TestWithAndWithoutBridgeNetfilter(t *testing.T) {
	for name, value := range map[string]string{"with": "1", "without": "0"} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, nettest.Rootless, func(w *world) {
				// A kernel that has not loaded it runs both cases without.
				if err := os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-iptables", []byte(value), 0); !errors.Is(err, fs.ErrNotExist) {
					must(w, err)
				}
				a, b, c := w.add(), w.add(), w.add()
				direct, balanced := w.dial(a, b.addr), w.dial(a, virtual)
				w.wantAnswer(direct, b.addr, a.addr)

				w.apply(nil, services{virtual: {}})
				w.wantDrop(a, dataplane.NoBackend, func() { w.send(balanced) })
				w.apply(nil, services{virtual: backedBy(b)})
				w.wantAnswer(balanced, b.addr, a.addr)
				w.wantAnswer(w.dial(b, virtual), b.addr, virtual)

				// Whichever hooks a packet meets, it counts once.
				pair := dataplane.Pair{Client: a.addr, Server: b.addr, Port: echoPort}
				if got := w.counters().Pairs[pair]; got.Flows != 2 || got.Packets != 4 {
					w.Errorf("counted %+v; want 2 flows and 4 packets", got)
				}
				if got := w.counters().Endpoints[a.addr].Packets; got != 4 {
					w.Errorf("counted %d packets of the client; want 4", got)
				}

				w.apply(endpoints{a.addr: {Rules: []dataplane.Rule{denyAll, allow(c.addr)}}}, nil)
				w.wantDenied(a, direct)
				w.wantDenied(a, balanced)
				w.wantDenied(a, w.dial(a, netip.MustParseAddr("224.0.0.1")))
				w.wantAnswer(w.dial(b, a.addr), a.addr, b.addr)

				w.apply(nil, services{virtual: backedBy(c)})
				w.wantAnswer(balanced, c.addr, a.addr)

				w.apply(endpoints{a.addr: {Networks: []uint32{1, 2}}, c.addr: {Networks: []uint32{2}, Isolated: true}}, nil)
				w.wantAnswer(balanced, c.addr, a.addr)
				w.wantDenied(b, w.dial(b, c.addr))
				w.apply(endpoints{a.addr: {Networks: []uint32{1, 3}}}, nil)
				w.wantDenied(a, balanced)
				w.wantAnswer(direct, b.addr, a.addr)
			})
		})
	}
}

// The bridge treats each of these MACs in a way of its own.
func TestLinkLocalFramesAreGuarded(t *testing.T) {
	inWorld(t, nettest.Rootless, func(w *world) {
		a := w.add()
		for _, last := range []byte{0x00, 0x02, 0x03, 0x0e} {
			frame := slices.Concat([]byte{0x01, 0x80, 0xc2, 0, 0, last}, dataplane.MAC(a.addr), bigEndian(unix.ETH_P_IPV6), make([]byte, 46))
			w.wantDrop(a, dataplane.Protocol, func() { w.inject(a, frame) })
		}
	})
}

func TestTakeoverLeavesNoGap(t *testing.T) {
	inWorld(t, nettest.Rootless, func(w *world) {
		a, b, c, gone := w.add(), w.add(), w.add(), w.add()
		// Enough rules for a takeover to need several transactions.
		state := endpoints{a.addr: {Rules: append(manyRules(elementsPerCommit), deny(b.addr))}, b.addr: {}, c.addr: {}}
		w.apply(state, services{virtual: backedBy(c)})
		denied, balanced := w.dial(a, b.addr), w.dial(a, virtual)
		w.wantAnswer(balanced, c.addr, a.addr)
		w.wantAnswer(w.dial(gone, b.addr), b.addr, gone.addr)

		w.wantDenied(a, denied) // Until ARP has an answer, a flood is lost at the source.
		stop, sent := make(chan struct{}), make(chan uint64)
		go func() {
			for n := uint64(1); ; {
				select {
				case <-stop:
					sent <- n
					return
				default:
					if _, err := denied.Write([]byte("?")); err == nil {
						n++
					}
				}
			}
		}()
		for range 3 {
			w.reopen()
			w.apply(state, services{virtual: {Backends: []netip.Addr{b.addr}, Draining: []netip.Addr{c.addr}}})
		}
		close(stop)
		n := <-sent

		w.wantAnswer(balanced, c.addr, a.addr)
		w.eventually("all that was sent is counted as denied", func() bool {
			return w.counters().Endpoints[a.addr].Drops[dataplane.Denied] == n
		})
		if left, ok := w.counters().Endpoints[gone.addr]; ok {
			w.Errorf("an endpoint that was left out still has %+v", left)
		}
		w.wantDrop(gone, dataplane.Spoofed, func() { w.send(w.dial(gone, b.addr)) })
		if sets, err := listSets(w.plane.conn); err != nil || len(sets) != len(w.plane.sets.all) {
			w.Errorf("%d sets, %v; want only the last generation's %d", len(sets), err, len(w.plane.sets.all))
		}
	})
}

func manyRules(n int) []dataplane.Rule {
	rules := make([]dataplane.Rule, n)
	for i := range rules {
		rules[i] = deny(netip.AddrFrom4([4]byte{100, byte(i >> 16), byte(i >> 8), byte(i)}))
	}
	return rules
}

func TestLargeChanges(t *testing.T) {
	inWorld(t, nettest.Rootless, func(w *world) {
		a, b := w.add(), w.add()
		all, none := services{}, services{}
		for i := range dataplane.MaxServices {
			all[nth(virtual, i)], none[nth(virtual, i)] = backedBy(b), nil
		}
		rules := manyRules(100_000)
		w.reopen()
		w.apply(endpoints{a.addr: {Rules: rules}, b.addr: {}}, all)
		w.wantAnswer(w.dial(a, nth(virtual, dataplane.MaxServices-1)), b.addr, a.addr)
		w.wantDenied(a, w.dial(a, rules[len(rules)-1].To.Addr()))

		for want, change := range map[string]services{
			"16385 services": {nth(virtual, dataplane.MaxServices): {}},
			"241 backends":   {virtual: {Backends: []netip.Addr{b.addr}, Draining: make([]netip.Addr, dataplane.MaxBackends)}},
		} {
			if err := w.plane.Apply(dataplane.Change{Services: change}); err == nil || !strings.Contains(err.Error(), want) {
				w.Errorf("got %v; want an error about %s", err, want)
			}
		}
		w.apply(nil, none)
	})
}

func TestOldValuesUndoAFailure(t *testing.T) {
	inWorld(t, nettest.Rootless, func(w *world) {
		a, b := w.add(), w.add()
		// The rules are committed before the kernel refuses the service.
		err := w.plane.Apply(dataplane.Change{
			Endpoints: endpoints{a.addr: {Rules: append([]dataplane.Rule{deny(b.addr)}, manyRules(elementsPerCommit)...)}},
			Services:  services{virtual: {Backends: []netip.Addr{netip.IPv6Loopback()}}},
		})
		if !errors.Is(err, unix.EINVAL) {
			w.Fatalf("got %v; want EINVAL", err)
		}
		conn := w.dial(a, b.addr)
		w.wantDenied(a, conn)
		w.apply(endpoints{a.addr: {}}, services{virtual: nil})
		w.wantAnswer(conn, b.addr, a.addr)
	})
}

func TestFullCountersChangeNoVerdict(t *testing.T) {
	inWorld(t, nettest.Rootless, func(w *world) {
		a, b, c := w.add(), w.add(), w.add()
		w.apply(endpoints{a.addr: {Rules: []dataplane.Rule{deny(c.addr)}}}, nil)
		batch := w.plane.begin()
		for i := range dynamicSetSize {
			key := [][]byte{gateway.AsSlice(), gateway.AsSlice(), bigEndian(uint16(i))}
			batch.replace(nil, []element{member(w.plane.sets.pairTraffic, key...), member(w.plane.sets.pairDenied, key...)})
		}
		must(w, batch.commit())

		w.wantAnswer(w.dial(a, b.addr), b.addr, a.addr)
		w.send(w.dial(a, c.addr))
		w.wantAnswer(w.dial(c, b.addr), b.addr, c.addr)
		if got := w.counters(); got.Endpoints[c.addr].Packets != 2 || got.Endpoints[a.addr].Drops[dataplane.Denied] != 1 {
			w.Errorf("counted %+v; want one denied packet, which did not arrive", got.Endpoints)
		}
	})
}

func TestRemoveLeavesAPlainBridge(t *testing.T) {
	for name, remove := range map[string]func(*world) error{
		"method":   func(w *world) error { return w.plane.Remove() },
		"function": func(*world) error { return Remove() },
		"flushed": func(w *world) error {
			w.plane.conn.FlushRuleset()
			must(w, w.plane.conn.Flush())
			return Remove()
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, nettest.Rootless, func(w *world) {
				a, b := w.add(), w.add()
				conn := w.dial(a, b.addr)
				w.wantAnswer(conn, b.addr, a.addr)
				if !w.plane.Installed() {
					w.Error("not installed after Apply")
				}
				must(w, remove(w))
				must(w, Remove())
				if w.plane.Installed() || proxiesARP() {
					w.Error("the tables or proxy ARP remain")
				}
				w.wantAnswer(conn, b.addr, a.addr)
				c, _ := w.plug()
				w.wantAnswer(w.dial(c, b.addr), b.addr, c.addr)
			})
		})
	}
}
