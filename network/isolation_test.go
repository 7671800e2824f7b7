package network

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
)

func isolated(name string) Membership { return Membership{Name: name, Isolated: true} }

// atOnce has checks share their silence.
func atOnce(checks ...func()) {
	var all sync.WaitGroup
	for _, check := range checks {
		all.Go(check)
	}
	all.Wait()
}

func (n node) isKeptFrom(addr netip.Addr) func() { return func() { n.cannotReach(addr, 80) } }

func TestIsolationKeepsNetworksApart(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		outside.serve(80)
		w.upstream("127.0.0.53", "203.0.113.1")
		w.up()
		ep := offering("db", isolated("back"))
		ep.Ports = w.ports("8080:80", "8080:80/udp")
		db, proxy := w.start("shop-db", ep), w.start("shop-proxy", offering("proxy", isolated("front")))
		var many []Membership
		for i := range dataplane.MaxNetworks - 2 {
			many = append(many, isolated(fmt.Sprint(i)))
		}
		api := w.start("api", Endpoint{Networks: append(many, isolated("front"), isolated("back"))})
		guest, loner := w.start("guest", Endpoint{Networks: []Membership{{Name: "back"}}}), w.launch("loner")
		for _, n := range []node{db, proxy, api, guest, loner} {
			n.serve(80)
		}
		w.rule(proxy, "allow db", "allow api")
		check := func() {
			api.reaches(db.vip(), 80, "shop-db")
			db.reaches(db.vip(), 80, "shop-db")
			proxy.reaches(api.Addr, 80, "api")
			guest.reaches(db.Addr, 80, "shop-db")
			guest.reaches(loner.Addr, 80, "loner")
			atOnce(proxy.isKeptFrom(db.Addr), proxy.isKeptFrom(db.vip()), db.isKeptFrom(proxy.Addr), db.isKeptFrom(loner.Addr),
				loner.isKeptFrom(db.Addr), loner.isKeptFrom(db.vip()), guest.isKeptFrom(proxy.vip()))
		}
		check()
		if drops := w.traffic(loner).Drops; drops["policy"] == 0 || len(drops) != 1 {
			w.Errorf("counted the drops %v, want only policy", drops)
		}
		loner.sees("db", "NXDOMAIN")
		loner.reaches(Gateway(), 8080, "shop-db")
		outside.reaches(hostAddr, 8080, "shop-db")
		db.reaches(outsideAddr, 80, "")

		reopen := w.closeHost()
		check()
		reopen()

		w.rule(api, "deny db")
		w.update(guest, func(ep *Endpoint) { ep.Networks = []Membership{{Name: "front"}} })
		guest.reaches(proxy.Addr, 80, "shop-proxy")
		atOnce(api.isKeptFrom(db.Addr), guest.isKeptFrom(db.Addr), loner.isKeptFrom(db.Addr))
		w.update(db, func(ep *Endpoint) { ep.Networks, ep.Services = nil, nil })
		guest.reaches(db.Addr, 80, "shop-db")
	})
}

// sniff returns what reports whether n's link has since had a frame from other.
func (n node) sniff() (heard func(other node) bool) {
	var fd int
	n.do(func() (err error) {
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(all))
		return err
	})
	n.Cleanup(func() { _ = unix.Close(fd) })
	senders := map[string]bool{}
	return func(other node) bool {
		for frame := make([]byte, 14); ; senders[string(frame[6:12])] = true {
			if _, err := unix.Read(fd, frame); err != nil {
				return senders[string(dataplane.MAC(other.Addr))]
			}
		}
	}
}

func TestIsolationStopsWhatTheBridgeFloods(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		db, sender, hearer := w.start("db", Endpoint{Networks: []Membership{isolated("back")}}), w.launch("sender"), w.launch("hearer")
		dbHeard, hearerHeard, nobody := db.sniff(), hearer.sniff(), w.reserve("unplugged", offering("x", Membership{Name: "x"}))
		for _, n := range []node{db, sender} {
			// The last three bring ARP requests, and a frame for a MAC that no port has.
			for _, to := range []string{"10.42.255.255", "255.255.255.255", "224.0.0.1", db.Addr.String(), hearer.Addr.String(), nobody.Services[0].Addr.String()} {
				_, err := n.listenUDP(0).WriteToUDPAddrPort([]byte("hello"), netip.MustParseAddrPort(to+":9"))
				must(w, err)
			}
		}
		sender.cannotReach(db.Addr, 9)
		w.eventually("the open container hears the other", func() bool { return hearerHeard(sender) })
		if dbHeard(sender) || dbHeard(hearer) || hearerHeard(db) {
			w.Errorf("frames got in: %t, %t; out: %t", dbHeard(sender), dbHeard(hearer), hearerHeard(db))
		}
	})
}

func TestInternalReachesOnlyItsNetworks(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.connectOutside().serve(80)
		w.upstream("127.0.0.53", "203.0.113.1")
		w.self.serve(80)
		w.up()
		back := Membership{Name: "back", Isolated: true, Internal: true}
		ep := offering("db", back)
		ep.Ports, ep.Rules = w.ports("8080:80", "8080:80/udp"), []Rule{{Allow, "0.0.0.0/0"}, {Allow, "host.yoq.internal"}}
		db, api := w.start("shop-db", ep), w.start("shop-api", offering("api", back, isolated("front")))
		db.serve(80)
		api.serve(80)

		db.sees("api", api.vip().String())
		db.reaches(api.vip(), 80, "shop-api")
		db.sees("example.test", "NXDOMAIN")
		atOnce(db.isKeptFrom(Gateway()), db.isKeptFrom(hostAddr), db.isKeptFrom(outsideAddr))
		w.self.reaches(localhost, 8080, "shop-db")
		api.resolves("example.test", "203.0.113.1")
		api.reaches(outsideAddr, 80, "")
	})
}
