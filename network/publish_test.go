package network

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"yoq/network/internal/nettest"
)

func TestPublishedPortIsReachedFromEverywhere(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		w.up()
		web, peer := w.launch("web", "8080:80", "8080:80/udp"), w.launch("peer")
		web.serve(80)

		for _, addr := range []netip.Addr{localhost, netip.MustParseAddr("127.0.0.2"), netip.IPv6Loopback(), hostAddr} {
			w.self.reaches(addr, 8080, "web")
		}
		for _, client := range []node{peer, web} {
			client.reaches(Gateway(), 8080, "web")
			client.reaches(hostAddr, 8080, "web")
		}
		seenAs := outsideAddr
		if w.rootless {
			seenAs = Gateway()
		}
		outside.reaches(hostAddr, 8080, "web "+seenAs.String())

		w.remove(web)
		w.self.cannotReach(localhost, 8080)
		outside.cannotReach(hostAddr, 8080)
	})
}

func TestOnlyWhatIsPublishedIsReached(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		outside.do(func() error { return netlink.RouteAdd(&netlink.Route{Gw: hostAddr.AsSlice()}) })
		w.up()
		web := w.launch("web",
			"127.0.0.1:8080:80", "127.0.0.1:8080:80/udp", "192.0.2.2:8081:80", "192.0.2.2:8081:80/udp")
		web.serve(80)

		w.self.reaches(localhost, 8080, "web")
		outside.reaches(hostAddr, 8081, "web")
		w.self.cannotReach(localhost, 8081)
		outside.cannotReach(hostAddr, 8080)
		outside.cannotReach(web.Addr, 80)
	})
}

func TestRelayCarriesALargeStreamWithHalfClose(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		l := w.launch("echo", "8080:80").listen(80)
		go func() {
			if conn, err := l.Accept(); err == nil {
				all, _ := io.ReadAll(conn) // Answers only after the client's FIN.
				_, _ = conn.Write(all)
				_ = conn.Close()
			}
		}()
		conn, err := w.self.dial(TCP, localhost, 8080, 3*patience)
		must(w, err)
		sent := make([]byte, 8<<20)
		_, _ = rand.Read(sent)
		_, err = conn.Write(sent)
		must(w, errors.Join(err, conn.(*net.TCPConn).CloseWrite()))

		// The port goes with the container, but what it wrote still arrives.
		first := make([]byte, 1)
		_, err = conn.Read(first)
		must(w, errors.Join(err, w.registry.Release("echo"), w.host.Sync("echo")))
		rest, err := io.ReadAll(conn)
		if err != nil || !bytes.Equal(append(first, rest...), sent) {
			w.Errorf("got %d bytes back, %v; want the %d sent", 1+len(rest), err, len(sent))
		}
	})
}

func TestUDPFlowMovesToARecreatedContainer(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		w.up()
		conn, err := outside.dial(UDP, hostAddr, 8080, patience)
		must(w, err)
		for _, name := range []string{"old", "new"} {
			c := w.launch(name, "8080:80/udp")
			c.serve(80)
			if got, err := roundTrip(conn); err != nil || got[:3] != name {
				w.Fatalf("got %q, %v; want a greeting from %s", got, err, name)
			}
			w.remove(c)
		}
	})
}

func TestUDPRelayOutlastsManyClients(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		c := w.launch("c", "8080:80/udp")
		conn, err := w.self.dial(UDP, localhost, 8080, time.Minute)
		must(w, err)
		_, err = conn.Write([]byte("too early"))
		must(w, err)
		c.serve(80)
		for range 1200 { // More than it keeps sessions for.
			_, err := w.self.greet(UDP, localhost, 8080, patience)
			must(w, err)
		}
		_, err = roundTrip(conn)
		must(w, err)
	})
}

func TestPickedPortsAreRecorded(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		w.self.listen(9000)
		c := w.launch("c", "80", "9000-9005:80", "7000-7999:7000-7999")
		c.serve(80)
		c.serve(7999)
		if picked := c.Ports[1]; picked.Host != 9001 || picked.HostLast != 0 {
			w.Errorf("picked %s, want host port 9001", picked)
		}
		must(w, w.host.Sync("c")) // Must not pick again.
		for _, port := range []uint16{c.Ports[0].Host, 9001, 7999} {
			if _, err := w.self.greet(TCP, localhost, port, patience); err != nil {
				w.Error(err)
			}
		}
		w.remove(c)
	})
}

func TestRefusedPortLeavesNothing(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.setResolvConf("")
		w.up()
		w.self.listen(9000)
		holder := w.launch("holder", "9001:80")
		for spec, want := range map[string]string{
			"9000:80":             "publish 0.0.0.0:9000->80/tcp: address already in use; pick another host port",
			"9001:80":             "stop container holder",
			"9000-9001:80":        "address already in use",
			"203.0.113.9:9002:80": "give one of this host's addresses",
		} {
			_, err := w.publish("late", "8080:80", spec)
			wantError(w, err, want)
			holder.resolves("late", "SERVFAIL")
			must(w, w.self.listen(8080).Close())
		}
	})
}

func TestPortOfAReleasedOwnerIsFree(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		w.launch("old", "8080:80", "8080:80/udp")
		must(w, w.registry.Release("old")) // Its command dies before Sync.
		w.launch("new", "8080:80", "8080:80/udp").serve(80)
		w.self.reaches(localhost, 8080, "new")
	})
}

func TestWithNoPowerOverTheHost(t *testing.T) {
	nettest.Run(t, nettest.Root, func(t *testing.T) {
		t.Run("user", func(t *testing.T) {
			nettest.Run(t, nettest.Powerless, func(t *testing.T) {
				w := newWorld(t, rootless)
				w.up()
				_, err := w.publish("web", "80:80")
				wantError(t, err, "permission denied", "below 1024", "net.ipv4.ip_unprivileged_port_start")

				web := w.launch("web", "8080:80", "8080:80/udp")
				web.serve(80)
				web.resolves("web", web.Addr.String())
				w.self.reaches(localhost, 8080, "web")
			})
		})
	})
}
