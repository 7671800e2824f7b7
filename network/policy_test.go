package network

import (
	"bytes"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"yoq/network/internal/dataplane"
)

func TestDenyHoldsOneWayByNameOrAddress(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		web, other := w.launch("web"), w.launch("other")
		w.rule(web, "deny db")
		db := w.launch("db1") // It comes after the rule.
		vip := w.join(db, "db")
		for _, n := range []node{web, db, other} {
			n.serve(80)
		}
		web.cannotReach(vip, 80)
		web.cannotReach(db.Addr, 80)
		web.reaches(other.Addr, 80, "other")
		other.reaches(vip, 80, "db1")
		db.reaches(web.Addr, 80, "web")
		if !db.pings(web.Addr, patience) || web.pings(db.Addr, silence) { // With the same id.
			w.Error("pings do not pass from db to web alone")
		}
		if drops, pair := w.traffic(web).Drops, w.pair("web", "db", 80); drops["policy"] < 5 || pair.Denied < 4 || pair.Connections != 0 {
			w.Errorf("drops %v and pair %+v do not show the denials", drops, pair)
		}

		w.rule(web, "deny "+vip.String())
		web.cannotReach(db.Addr, 80)
		w.rule(web)
		web.reaches(vip, 80, "db1")
	})
}

func TestNewRuleCutsOpenFlows(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		web, db := w.launch("web"), w.launch("db")
		web.chat(80)
		db.chat(80)
		cut := []call{web.call(TCP, db.Addr, 80), web.call(UDP, db.Addr, 80)}
		kept := []call{db.call(TCP, web.Addr, 80), db.call(UDP, web.Addr, 80)}
		for _, c := range slices.Concat(cut, kept) {
			c.answer()
		}
		w.rule(web, "deny db")
		for i := range cut {
			cut[i].isCut()
			kept[i].answer()
		}
	})
}

// Gossip protocols use one port at both ends, so each side's tuple is the other's reply.
func TestDeniedPacketLeavesNoState(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		a, b := w.launch("a"), w.launch("b")
		w.rule(a, "deny b")
		fromA, fromB := a.listenUDP(7946), b.listenUDP(7946)
		send := func(conn *net.UDPConn, to node, text string) {
			_, err := conn.WriteToUDPAddrPort([]byte(text), netip.AddrPortFrom(to.Addr, 7946))
			must(w, err)
		}
		send(fromA, b, "first")
		w.eventually("it is dropped", func() bool { return w.traffic(a).Drops["policy"] == 1 })
		send(fromB, a, "question")
		_, _, err := hear(fromA, patience)
		must(w, err)
		send(fromA, b, "answer")
		if got, _, err := hear(fromB, patience); string(got) != "answer" {
			w.Errorf("b heard %q, %v; want only the answer", got, err)
		}
	})
}

func TestAllowListLeavesNothingElse(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		outside.serve(443)
		w.self.serve(9000)
		w.upstream("127.0.0.53", outsideAddr.String())
		w.up()
		web, db, other := w.launch("web", "8080:80", "8080:80/udp"), w.launch("db"), w.launch("other")
		for _, n := range []node{web, db, other} {
			n.serve(80)
		}
		w.rule(web, "allow db")
		web.resolves("db", db.Addr.String())
		web.reaches(db.Addr, 80, "db")
		web.cannotReach(other.Addr, 80)
		web.cannotReach(outsideAddr, 443)
		web.cannotReach(Gateway(), 9000)
		web.resolves("example.test", "NXDOMAIN")
		other.reaches(web.Addr, 80, "web")
		outside.reaches(hostAddr, 8080, "web")
		w.self.reaches(localhost, 8080, "web")

		w.rule(web, "allow 192.0.2.0/24", "deny host.yoq.internal")
		web.resolves("example.test", outsideAddr.String())
		web.reaches(outsideAddr, 443, "")
		web.cannotReach(hostAddr, 9000)
		w.rule(web, "allow host.docker.internal")
		web.reaches(Gateway(), 9000, "")
	})
}

func TestAllowedDomainOpensItsAddresses(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.connectOutside().serve(443)
		w.upstream("127.0.0.53", outsideAddr.String())
		w.up()
		web, db := w.launch("web"), w.launch("db")
		db.serve(80)
		w.rule(web, "allow *.test", "deny big.test")
		web.cannotReach(outsideAddr, 443)
		web.resolves("big.test", "NXDOMAIN")
		web.resolves(`one-label\.test`, "NXDOMAIN")
		web.resolves("Example.Test", outsideAddr.String())
		web.reaches(outsideAddr, 443, "")
		if drops, pair := w.traffic(web).Drops, w.pair("web", "big.test", 0); drops["domain"] != 2 || pair.Denied != 1 {
			w.Errorf("drops %v and pair %+v do not show the refused names", drops, pair)
		}
		w.closeHost()()
		web.reaches(outsideAddr, 443, "")

		w.upstream("127.0.0.54", db.Addr.String())
		web.resolves("example.test", db.Addr.String())
		web.cannotReach(db.Addr, 80)
		w.rule(web, "allow other.test")
		web.cannotReach(outsideAddr, 443)
	})
}

func TestPublishedPortIsNoWayRound(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.connectOutside()
		w.up()
		db := w.launch("db", "8080:80", "8080:80/udp", "192.0.2.2:8081:80", "192.0.2.2:8081:80/udp")
		db.serve(80)
		web, other := w.launch("web"), w.launch("other")
		w.rule(web, "deny db")
		added := netip.MustParseAddr("192.0.2.3")
		wan, err := netlink.LinkByName("wan0")
		must(w, err)
		must(w, netlink.AddrAdd(wan, &netlink.Addr{IPNet: onSubnet(netip.PrefixFrom(added, 32), added)}))
		w.eventually("the new address is known", func() bool {
			w.host.mu.Lock()
			defer w.host.mu.Unlock()
			return slices.Contains(w.host.view.Addrs, added)
		})
		for addr, port := range map[netip.Addr]uint16{Gateway(): 8080, added: 8080, hostAddr: 8081} {
			other.reaches(addr, port, "db")
			web.cannotReach(addr, port)
		}
	})
}

func TestBroadcastIsNoWayToTheHost(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.connectOutside()
		w.up()
		server, everyone := w.self.listenUDP(9000), netip.MustParseAddrPort("192.0.2.255:9000")
		send := func(n node) {
			_, err := n.listenUDP(9000).WriteToUDPAddrPort([]byte(n.Owner), everyone)
			must(w, err)
		}
		for _, n := range []node{
			w.start("walled", Endpoint{Walled: true}),
			w.start("denied", Endpoint{Rules: []Rule{{Deny, "host.yoq.internal"}}}),
		} {
			send(n)
			w.eventually("that of "+n.Owner+" is dropped", func() bool { return w.traffic(n).Drops["policy"] == 1 })
		}
		if w.rootless {
			return // The uplink passes on no broadcast.
		}
		send(w.launch("free"))
		if got, _, err := hear(server, patience); string(got) != "free" {
			w.Errorf("the host heard %q, %v; want only the container with no rule", got, err)
		}
	})
}

// A datagram is a frame for port 80 that a test can forge.
type datagram struct {
	srcMAC, dstMAC net.HardwareAddr
	tag            []byte
	src, dst       netip.Addr
	options        []byte
	fragment       uint16 // Flags and offset.
	payload        []byte // From the UDP header on.
}

func honest(from, to netip.Addr, text string) datagram {
	payload := append([]byte{0x30, 0x39, 0, 80, 0, byte(8 + len(text)), 0, 0}, text...)
	return datagram{srcMAC: dataplane.MAC(from), dstMAC: dataplane.MAC(to), src: from, dst: to, payload: payload}
}

func (d datagram) frame() []byte {
	ip := slices.Concat([]byte{byte(0x45 + len(d.options)/4), 0, 0, 0, 0, 7, 0, 0, 64, 17, 0, 0}, d.src.AsSlice(), d.dst.AsSlice(), d.options)
	binary.BigEndian.PutUint16(ip[2:], uint16(len(ip)+len(d.payload)))
	binary.BigEndian.PutUint16(ip[6:], d.fragment)
	var sum uint32
	for word := range slices.Chunk(ip, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	binary.BigEndian.PutUint16(ip[10:], ^uint16(sum+sum>>16))
	return slices.Concat(d.dstMAC, d.srcMAC, d.tag, []byte{8, 0}, ip, d.payload)
}

// Only routing keeps other links from the loopback addresses, and kube-proxy and others switch that off.
func TestRouteLocalnetIsNoWayToTheHost(t *testing.T) {
	t.Parallel()
	inMode(t, asRoot, func(w *world) {
		w.up()
		c := w.launch("c")
		must(w, setSysctl("net/ipv4/conf/all/route_localnet", "1"))
		server := w.self.listenUDP(80)
		for _, to := range []netip.Addr{localhost, netip.MustParseAddr("127.255.0.53")} {
			d := honest(c.Addr, to, "forged")
			d.dstMAC = dataplane.MAC(Gateway())
			c.inject(d.frame())
		}
		if got, _, err := hear(server, silence); err == nil {
			w.Errorf("%q arrived for a loopback address", got)
		}
	})
}

func TestForgedFramesGetNowhere(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		bad, friend, db := w.launch("bad"), w.launch("friend"), w.launch("db")
		w.rule(bad, "deny db")
		server := db.listenUDP(80)
		everyone := net.HardwareAddr(bytes.Repeat([]byte{0xff}, 6))
		forge := func(change func(*datagram)) []byte {
			d := honest(bad.Addr, db.Addr, "forged!!")
			change(&d)
			return d.frame()
		}
		arp := func(mac, addr netip.Addr) []byte {
			return slices.Concat(everyone, dataplane.MAC(bad.Addr), []byte{8, 6, 0, 1, 8, 0, 6, 4, 0, 1},
				dataplane.MAC(mac), addr.AsSlice(), make([]byte, 6), db.Addr.AsSlice())
		}
		want := map[string]uint64{}
		for _, tc := range []struct {
			what, reason string
			frames       [][]byte
		}{
			{"another's address", "spoofed", [][]byte{forge(func(d *datagram) { d.src = friend.Addr })}},
			{"another's MAC", "spoofed", [][]byte{forge(func(d *datagram) { d.srcMAC = dataplane.MAC(friend.Addr) })}},
			{"both", "spoofed", [][]byte{honest(friend.Addr, db.Addr, "forged!!").frame()}},
			{"ARP for another's address", "spoofed", [][]byte{arp(bad.Addr, friend.Addr)}},
			{"ARP with another's MAC", "spoofed", [][]byte{arp(friend.Addr, bad.Addr)}},
			{"IPv6", "protocol", [][]byte{slices.Concat(everyone, dataplane.MAC(bad.Addr), []byte{0x86, 0xdd, 0x60, 0, 0, 0, 0, 0, 59, 1}, make([]byte, 32))}},
			{"a VLAN tag", "protocol", [][]byte{forge(func(d *datagram) { d.tag = []byte{0x81, 0, 0, 0} })}},
			{"a source route", "protocol", [][]byte{forge(func(d *datagram) {
				d.dst, d.dstMAC, d.options = Gateway(), dataplane.MAC(Gateway()), append([]byte{1, 131, 7, 4}, db.Addr.AsSlice()...)
			})}},
			{"by way of the gateway", "policy", [][]byte{forge(func(d *datagram) { d.dstMAC = dataplane.MAC(Gateway()) })}},
			{"a broadcast", "policy", [][]byte{forge(func(d *datagram) { d.dstMAC, d.dst = everyone, netip.MustParseAddr("10.42.255.255") })}},
			{"fragments, the last first", "policy", [][]byte{
				forge(func(d *datagram) { d.dstMAC, d.fragment, d.payload = dataplane.MAC(Gateway()), 1, d.payload[8:] }),
				forge(func(d *datagram) { d.dstMAC, d.fragment, d.payload = dataplane.MAC(Gateway()), 0x2000, d.payload[:8] }),
			}},
		} {
			for _, frame := range tc.frames {
				bad.inject(frame)
			}
			w.eventually(tc.what+" is dropped as "+tc.reason, func() bool { return w.traffic(bad).Drops[tc.reason] > want[tc.reason] })
			want[tc.reason] = w.traffic(bad).Drops[tc.reason]
		}
		bad.inject(forge(func(*datagram) {}))
		bad.inject(forge(func(d *datagram) { d.dstMAC = everyone }))

		// The same means get an honest frame, and a broadcast, through.
		d := honest(friend.Addr, netip.MustParseAddr("10.42.255.255"), "honest")
		d.dstMAC = everyone
		friend.inject(d.frame())
		d = honest(friend.Addr, db.Addr, "honest")
		d.dstMAC = dataplane.MAC(Gateway())
		friend.inject(d.frame())
		for range 2 {
			if got, _, err := hear(server, patience); string(got) != "honest" {
				w.Errorf("db heard %q, %v; want only what was honest", got, err)
			}
		}
	})
}
