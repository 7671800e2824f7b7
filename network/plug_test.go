package network

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"yoq/internal/netns"
)

// links lists the links in ns.
func links(t testing.TB, ns *os.File) (all []netlink.Link) {
	t.Helper()
	must(t, netns.Do(ns, func() (err error) {
		all, err = netlink.LinkList()
		return err
	}))
	return all
}

func (w *world) veths() int {
	return len(slices.DeleteFunc(links(w, w.host.Namespace()), func(l netlink.Link) bool {
		return !strings.HasPrefix(l.Attrs().Name, "veth")
	}))
}

func TestContainersReachEachOther(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		db, web := w.launch("db"), w.launch("web")
		db.serve(80)
		web.reaches(db.Addr, 80, "db "+web.Addr.String())
		db.reaches(localhost, 80, "db 127.0.0.1")
	})
}

// A lost ARP request is sent again after a second. Removing each container
// takes the bridge's carrier away, so the next is always its first port.
func TestFirstPacketIsNotLost(t *testing.T) {
	inAllModes(t, func(w *world) {
		const limit = 900 * time.Millisecond
		w.up()
		for i := range 20 {
			c := w.launch(fmt.Sprint("c", i), "8080:80/udp")
			stop := c.serve(80)
			var err error
			if i%2 == 0 {
				_, err = c.exchange(UDP, question(c.Owner, 1), limit)
			} else {
				_, err = w.self.greet(UDP, localhost, 8080, limit)
			}
			if err != nil {
				w.Fatalf("container %d: %v", i, err)
			}
			stop()
			w.remove(c)
			w.eventually("the veth dies with its namespace", func() bool { return w.veths() == 0 })
		}
	})
}

func TestPlugAgainChangesNothing(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		db, web := w.launch("db"), w.launch("web")
		db.serve(80)
		index := func() int { return links(w, db.ns)[len(links(w, db.ns))-1].Attrs().Index }
		before := index()
		must(w, Plug(w.host.Namespace(), db.ns, db.Endpoint))
		if after := index(); after != before {
			w.Errorf("eth0 was link %d and is now %d", before, after)
		}
		web.reaches(db.Addr, 80, "db")
	})
}

func TestPlugFinishesAKilledPlug(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		ep, err := w.publish("db")
		must(w, err)
		db := w.newNode()
		must(w, netns.Do(w.host.Namespace(), func() error {
			_, err := cable{outside: &netlink.Handle{}, containerNS: db.ns, ep: ep}.create(0)
			return err
		}))
		must(w, Plug(w.host.Namespace(), db.ns, ep))
		db.resolves("db", ep.Addr.String())
	})
}

func TestRestartKeepsTheAddress(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		old, web := w.launch("db"), w.launch("web")
		old.serve(80)
		web.reaches(old.Addr, 80, "db")

		restarted := w.launch("db") // While the old namespace lingers.
		restarted.serve(81)
		web.reaches(old.Addr, 81, "db")
	})
}

func TestParallelLaunchesAreSilent(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		nodes := make([]node, 30)
		var wg sync.WaitGroup
		for i := range nodes {
			wg.Go(func() { nodes[i] = w.launch(fmt.Sprint("c", i)) })
		}
		wg.Wait()
		for _, n := range nodes {
			for _, link := range links(w, n.ns) {
				if attrs := link.Attrs(); attrs.Statistics.RxPackets+attrs.Statistics.TxPackets != 0 {
					w.Errorf("%s of %s has carried packets unasked: %+v", attrs.Name, n.Owner, attrs.Statistics)
				}
			}
		}
		for _, n := range nodes {
			n.resolves(n.Owner, n.Addr.String())
		}
	})
}

func TestFullBridgeNamesItsLimit(t *testing.T) {
	inMode(t, asRoot, func(w *world) {
		w.up()
		bridge, err := netlink.LinkByName(bridgeName)
		must(w, err)
		for i := 0; i < maxPorts-1; i += 2 {
			veth := netlink.NewVeth(netlink.LinkAttrs{
				Name: fmt.Sprint("fill", i), MasterIndex: bridge.Attrs().Index, NumTxQueues: 1, NumRxQueues: 1,
			})
			veth.PeerName = fmt.Sprint("fill", i+1)
			must(w, netlink.LinkAdd(veth))
			must(w, netlink.LinkSetMaster(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: veth.PeerName}}, bridge))
		}
		w.launch("last")
		ep, err := w.publish("extra")
		must(w, err)
		wantError(w, Plug(w.host.Namespace(), w.newNode().ns, ep), "at most 1023 containers")
	})
}

func TestLoopbackAlone(t *testing.T) {
	inAllModes(t, func(w *world) {
		n := w.newNode()
		must(w, Loopback(n.ns))
		n.serve(80)
		n.reaches(localhost, 80, " 127.0.0.1")
		for _, link := range links(w, n.ns) {
			if attrs := link.Attrs(); attrs.Name != "lo" && attrs.Flags&net.FlagUp != 0 {
				w.Errorf("%s is up", attrs.Name)
			}
		}
	})
}
