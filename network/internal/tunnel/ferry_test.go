package tunnel

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"yoq/internal/netns"
	"yoq/network/internal/nettest"
)

// A socket plays the kernel's link, or one of its peers.
type socket struct {
	t *testing.T
	*net.UDPConn
}

func listen(t *testing.T, address string) socket {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
	if err != nil {
		t.Error(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return socket{t, conn}
}

func (s socket) address() netip.AddrPort { return s.LocalAddr().(*net.UDPAddr).AddrPort() }

func (s socket) say(text string, to netip.AddrPort) {
	s.t.Helper()
	_, err := s.WriteToUDPAddrPort([]byte(text), to)
	nettest.Must(s.t, err)
}

func (s socket) hear(want string) (from netip.AddrPort) {
	s.t.Helper()
	nettest.Must(s.t, s.SetReadDeadline(time.Now().Add(time.Minute)))
	buffer := make([]byte, maxDatagram)
	n, from, err := s.ReadFromUDPAddrPort(buffer)
	if got := string(buffer[:n]); err != nil || got != want {
		s.t.Fatalf("heard %q, not %q: %v", got, want, err)
	}
	return from
}

func TestFerry(t *testing.T) {
	nettest.Run(t, nettest.Rootless, func(t *testing.T) {
		ns, err := netns.New()
		nettest.Must(t, err)
		defer ns.Close()
		var link socket
		nettest.Must(t, netns.Do(ns, func() error {
			err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}})
			link = listen(t, "127.0.0.1:51820")
			return err
		}))
		f, err := openFerry(ns, 51820)
		nettest.Must(t, err)
		defer f.close()
		sockets := map[string]socket{"a": listen(t, "127.0.0.2:0"), "b": listen(t, "127.0.0.2:0"), "c": listen(t, "[::1]:0")}
		peers := map[string]Peer{"unknown": {}}
		for name, s := range sockets {
			peers[name] = Peer{Endpoint: s.address()}
		}
		peers = f.standIn(peers)
		if got := peers["unknown"].Endpoint; got.IsValid() {
			t.Errorf("a peer with no endpoint got %s", got)
		}

		t.Log("a burst reaches each peer in order, and answers come from its stand-in")
		const order = "aaabbcaccb"
		text := func(i int) string { return strings.Repeat(fmt.Sprint(i), 1400-i%3*500) }
		for i, name := range strings.Split(order, "") {
			link.say(text(i), peers[name].Endpoint)
		}
		for i, name := range strings.Split(order, "") {
			from := sockets[name].hear(text(i))
			sockets[name].say(name, from)
			if standIn := link.hear(name); from.Port() != 51820 || standIn != peers[name].Endpoint {
				t.Errorf("%s heard %s and answered as %s, not %s", name, from, standIn, peers[name].Endpoint)
			}
		}

		t.Log("a peer that has roamed is answered")
		roamer := listen(t, "127.0.0.3:0")
		roamer.say("moved", netip.MustParseAddrPort("127.0.0.1:51820"))
		link.say("welcome", link.hear("moved"))
		roamer.hear("welcome")
	})
}

func TestStrangersDisplaceOnlyTheIdle(t *testing.T) {
	address := func(n int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(n >> 16)}), uint16(n))
	}
	s := newStandIns()
	standsFor := func(standIn netip.Addr, n int) bool {
		got, _ := s.behind(standIn)
		return got == address(n)
	}
	configured := s.pin([]netip.AddrPort{address(0)})[address(0)]
	busy, idle := s.heard(address(1)), s.heard(address(2))
	s.next = standInCount - 4*maxStrangers // so that it comes round to those
	for n := range 5 * maxStrangers {
		standIn := s.heard(address(3 + n))
		if !standIn.IsLoopback() || standIn == netip.MustParseAddr("127.255.255.255") || standIn == configured || standIn == busy {
			t.Fatalf("stranger %d got %s", n, standIn)
		}
		if n%1000 == 0 && !standsFor(busy, 1) {
			t.Fatal("a stand-in that is in use has changed hands")
		}
	}
	if !standsFor(configured, 0) || standsFor(idle, 2) {
		t.Error("the configured peer is forgotten, or the idle stranger is not")
	}
	if len(s.byAddress) > 2*maxStrangers+2 || len(s.byStandIn) != len(s.byAddress) {
		t.Errorf("%d addresses and %d stand-ins are held", len(s.byAddress), len(s.byStandIn))
	}
}
