package nftplane

import (
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"testing"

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
			})
		})
	}
}
