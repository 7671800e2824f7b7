package network

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTrafficIsCountedByContainerAndPair(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		outside.chat(443)
		w.up()
		web, client := w.launch("one", "8080:80/udp"), w.launch("client")
		web.chat(80)
		vip := w.join(web, "web")
		for range 2 {
			c := client.call(UDP, vip, 80)
			for range 5 {
				c.answer()
			}
		}
		const packets, bytes = 20, 10 * (28 + len("hello") + 28 + len("one"))
		want := PairTraffic{From: "client", To: "web", Port: 80, Connections: 2, Packets: packets, Bytes: uint64(bytes)}
		if got := w.pair("client", "web", 80); got != want {
			w.Errorf("pair %+v, want %+v", got, want)
		}
		for _, n := range []node{web, client} {
			if got := w.traffic(n); got.Packets != packets || got.Bytes != uint64(bytes) || len(got.Drops) != 0 {
				w.Errorf("%s has %+v, want %d packets and %d bytes", n.Owner, got, packets, bytes)
			}
		}

		_, _ = client.greet(TCP, vip, 81, patience)
		if got := w.pair("client", "web", 81); got.Errors != 1 || got.Denied != 0 {
			w.Errorf("a refused connection is counted as %+v", got)
		}
		client.call(UDP, outsideAddr, 443).answer()
		outside.call(UDP, hostAddr, 8080).answer()
		stranger := map[bool]string{false: "outside", true: "host"}[w.rootless]
		for _, got := range []PairTraffic{w.pair("client", outsideAddr.String(), 443), w.pair(stranger, "web", 80)} {
			if got.Connections != 1 || got.Packets != 2 {
				w.Errorf("pair %+v, want one connection and two packets", got)
			}
		}

		// The service's counts outlast a backend, but not the service.
		next := w.launch("two")
		w.join(next, "web")
		forget := func(n node) {
			w.remove(n)
			must(w, w.host.onDuty(func() error { return w.host.reap(0) }))
		}
		forget(web)
		if got := w.pair("client", "web", 80); got != want {
			w.Errorf("with its backend replaced the pair is %+v, want %+v", got, want)
		}
		w.update(next, func(ep *Endpoint) { ep.Draining = true })
		before, err := w.host.Metrics()
		if s := before.Services; err != nil || len(s) != 1 || s[0].Name != "web" || s[0].Succeeded != 4 || s[0].Failed != 0 || s[0].Emptied != 1 {
			w.Errorf("after two joined, one left and one drained, the syncs are %+v, %v", s, err)
		}
		forget(next)
		after, err := w.host.Metrics()
		if err != nil || len(after.Endpoints) != 1 || len(after.Pairs) != 1 || len(after.Services) != 0 {
			w.Errorf("left with %+v, %v; want the client and its outward pair", after, err)
		}
		if got := after.Ports[80]; got != before.Ports[80] || got.Packets != packets+2 {
			w.Errorf("port 80 has gone from %+v to %+v", before.Ports[80], got)
		}
	})
}

func TestCollectiveTrafficIsMarked(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		rank, plain, peer := w.launch("rank"), w.launch("plain"), w.launch("peer")
		w.update(rank, func(ep *Endpoint) { ep.Collective = true })
		dscp := func(from node, port uint16) byte {
			server := peer.listenUDP(port)
			defer server.Close()
			raw, err := server.SyscallConn()
			must(w, err)
			must(w, raw.Control(func(fd uintptr) { must(w, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_RECVTOS, 1)) }))
			c := from.call(UDP, peer.Addr, port).conn.(*net.UDPConn)
			_, err = c.Write([]byte("gradient"))
			must(w, err)
			must(w, server.SetReadDeadline(deadline()))
			control := make([]byte, 64)
			_, _, _, _, err = server.ReadMsgUDP(make([]byte, 16), control)
			must(w, err)
			return control[unix.SizeofCmsghdr] >> 2
		}
		got := [3]byte{dscp(rank, 29500), dscp(rank, 443), dscp(plain, 29500)}
		// Recent kernels let no nftables rule in a user namespace write to a packet.
		if forbidden := !w.bpf && got == [3]byte{}; !forbidden && got != [3]byte{36, 0, 0} {
			w.Errorf("a rank's collective, its download and another's have the DSCPs %v", got)
		}
		w.update(rank, func(ep *Endpoint) { ep.Collective = false })
		if got := dscp(rank, 29500); got != 0 {
			w.Errorf("unmarked, it has the DSCP %d", got)
		}
	})
}
