package network

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/bpf"
)

// pool launches backends of the service "web" that chat on port 80.
func (w *world) pool(size int) (vip netip.Addr, backends map[string]node) {
	w.Helper()
	backends = map[string]node{}
	for i := range size {
		n := w.launch(fmt.Sprint("web", i))
		n.chat(80)
		vip, backends[n.Owner] = w.join(n, "web"), n
	}
	return vip, backends
}

// callsTo opens flows until one has reached each backend.
func (n node) callsTo(protocol Protocol, vip netip.Addr, backends int) map[string]call {
	n.Helper()
	calls := map[string]call{}
	for i := 0; len(calls) < backends; i++ {
		if i == 200 {
			n.Fatalf("%d %s flows reached only %d of %d backends", i, protocol, len(calls), backends)
		}
		c := n.call(protocol, vip, 80)
		calls[c.answer()] = c
	}
	return calls
}

func TestServiceBalancesAndHoldsFlows(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		vip, _ := w.pool(3)
		client := w.launch("client")
		client.resolves("WEB", vip.String())
		for _, protocol := range []Protocol{TCP, UDP} {
			calls := client.callsTo(protocol, vip, 3)
			for i := range 3 {
				late := w.launch(fmt.Sprint(protocol, i))
				w.join(late, "web")
				defer w.remove(late)
				w.update(late, func(ep *Endpoint) { ep.Draining = i > 0 })
				late.chat(80)
			}
			for backend, c := range calls {
				if got := c.answer(); got != backend {
					w.Errorf("a %s flow moved from %s to %s when backends were added", protocol, backend, got)
				}
			}
		}
		if !client.pings(vip, patience) {
			w.Error("the service does not answer a ping")
		}
	})
}

func TestBackendSeesItsClientAndCanCallItself(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		web, client := w.launch("one"), w.launch("client")
		web.serve(80)
		vip := w.join(web, "web")
		client.reaches(vip, 80, "one "+client.Addr.String())
		web.reaches(vip, 80, "one "+vip.String())

		// Both refusals come from the backend, and must seem to come from the service.
		for _, protocol := range []Protocol{TCP, UDP} {
			if _, err := client.greet(protocol, vip, 81, patience); !errors.Is(err, unix.ECONNREFUSED) {
				w.Errorf("%s to a closed port: %v, want it refused", protocol, err)
			}
		}
	})
}

func TestFragmentsAndLargeStreamsAreBalanced(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		web, client := w.launch("one"), w.launch("client")
		vip := w.join(web, "web")
		server, conn := web.listenUDP(80), client.call(UDP, vip, 80).conn
		sent := bytes.Repeat([]byte("0123456789"), 2000)
		_, err := conn.Write(sent)
		must(w, err)
		got, from, err := hear(server, patience)
		must(w, err)
		_, err = server.WriteToUDPAddrPort(got, from)
		must(w, err)
		if got, _, err = hear(conn.(*net.UDPConn), patience); !bytes.Equal(got, sent) {
			w.Errorf("got %d bytes back, %v; want the %d sent", len(got), err, len(sent))
		}
		web.echoes(client, vip, 80, 80)
	})
}

func TestOnePortServesForAServiceAndItsBackend(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		web, client := w.launch("one"), w.launch("client")
		web.chat(80)
		vip, other := w.join(web, "web"), w.join(web, "www")
		conn := client.listenUDP(4000)
		for range 2 {
			for _, addr := range []netip.Addr{vip, web.Addr, other} {
				_, err := conn.WriteToUDPAddrPort([]byte("hello"), netip.AddrPortFrom(addr, 80))
				must(w, err)
				if _, from, err := hear(conn, patience); from.Addr().Unmap() != addr {
					w.Errorf("asked %s, and heard from %s, %v", addr, from, err)
				}
			}
		}
	})
}

func TestDrainingKeepsFlowsAndGetsNoNewOnes(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		vip, backends := w.pool(2)
		client := w.launch("client")
		old := []call{client.callsTo(TCP, vip, 2)["web0"], client.callsTo(UDP, vip, 2)["web0"]}
		w.update(backends["web0"], func(ep *Endpoint) { ep.Draining = true })
		for range 20 {
			for _, protocol := range []Protocol{TCP, UDP} {
				if got := client.call(protocol, vip, 80).answer(); got != "web1" {
					w.Fatalf("a new %s flow went to %s", protocol, got)
				}
			}
		}

		w.update(backends["web1"], func(ep *Endpoint) { ep.Draining = true })
		client.cannotReach(vip, 80)
		if drops := w.traffic(client).Drops; drops["no-backend"] < 2 {
			w.Errorf("drops %v, want some for no-backend", drops)
		}
		for _, c := range old {
			if got := c.answer(); got != "web0" {
				w.Errorf("an old flow moved to %s", got)
			}
		}
	})
}

func TestUDPLeavesARemovedBackend(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.setResolvConf("")
		w.up()
		vip, backends := w.pool(2)
		client := w.launch("client")
		c := client.callsTo(UDP, vip, 2)["web0"]
		w.remove(backends["web0"])
		if got := c.answer(); got != "web1" {
			w.Errorf("the flow went to %s", got)
		}

		// With no backend for a while, and then a new one under the same address.
		w.remove(backends["web1"])
		c.isCut()
		client.resolves("web", "SERVFAIL")
		next := w.launch("next")
		next.chat(80)
		if again := w.join(next, "web"); again != vip {
			w.Errorf("the service moved from %s to %s", vip, again)
		}
		if got := c.answer(); got != "next" {
			w.Errorf("the flow went to %s", got)
		}
	})
}

func TestRemovingABackendMovesOnlyItsShare(t *testing.T) {
	inAllModes(t, func(w *world) {
		const flows, size = 300, 5
		w.up()
		vip, backends := w.pool(size)
		client := w.launch("client")
		// A reset ends a flow at once, so that its port can start another.
		choices := func() (all []string) {
			for port := range flows {
				dialer := *client.dialer
				dialer.LocalAddr, dialer.Timeout = &net.TCPAddr{Port: 20000 + port}, patience
				conn, err := dialer.Dial("tcp4", vip.String()+":80")
				must(w, err)
				all = append(all, call{client, conn}.answer())
				must(w, errors.Join(conn.(*net.TCPConn).SetLinger(0), conn.Close()))
			}
			return all
		}
		before := choices()
		w.remove(backends["web2"])
		moved := 0
		for i, now := range choices() {
			if now != before[i] && before[i] != "web2" {
				w.Fatalf("flow %d moved from %s to %s", i, before[i], now)
			} else if now != before[i] {
				moved++
			}
		}
		if share := flows / size; moved < share/2 || moved > share*3/2 {
			w.Errorf("%d of %d flows moved, want about %d", moved, flows, share)
		}
	})
}

func TestFlowsOutliveTheHostAndItsPrograms(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		vip, backends := w.pool(3)
		client, denied := w.launch("client"), w.launch("denied")
		w.rule(denied, "deny web")
		calls := client.callsTo(TCP, vip, 3)
		// The hash alone would now send this one elsewhere.
		w.update(backends["web0"], func(ep *Endpoint) { ep.Draining = true })
		check := func() {
			w.Helper()
			for backend, c := range calls {
				if got := c.answer(); got != backend {
					w.Errorf("a flow moved from %s to %s", backend, got)
				}
			}
			client.callsTo(UDP, vip, 2)
			denied.cannotReach(vip, 80)
		}
		packets := w.traffic(client).Packets
		reopen := w.closeHost()
		check()
		reopen()
		check()
		if now := w.traffic(client).Packets; now <= packets {
			w.Errorf("the count of packets went from %d to %d", packets, now)
		}
	})
}

func TestSwitchingDataplanesKeepsRulesAndServices(t *testing.T) {
	inMode(t, confined, func(w *world) {
		w.up()
		vip, backends := w.pool(1)
		client, denied := w.launch("client"), w.launch("denied")
		w.rule(denied, "deny web")
		direct := client.call(TCP, backends["web0"].Addr, 80)
		for _, next := range []mode{rootless, confined} {
			reopen := w.closeHost()
			w.mode = next
			reopen()
			if got := w.host.Status().Dataplane; (got == BPF) != next.bpf {
				w.Fatalf("as %s the dataplane is %s", next.name, got)
			}
			direct.answer()
			client.call(TCP, vip, 80).answer()
			denied.cannotReach(vip, 80)
			w.rule(denied)
			denied.call(TCP, vip, 80).answer()
			w.rule(denied, "deny web")
		}
	})
}

func TestSixteenThousandServicesAndNoMore(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.inMemory()
		w.up()
		many, client := w.launch("many"), w.launch("client")
		many.serve(80)
		ep := w.update(many, func(ep *Endpoint) {
			for i := range 16384 {
				ep.Services = append(ep.Services, Service{Name: fmt.Sprint("s", i)})
			}
		})
		for _, s := range []Service{ep.Services[0], ep.Services[16383]} {
			client.resolves(s.Name, s.Addr.String())
			client.reaches(s.Addr, 80, "many")
		}
		_, err := w.registry.Put("extra", func(ep *Endpoint) { ep.Services = []Service{{Name: "extra"}} })
		must(w, err)
		wantError(w, w.host.Sync("extra"), "full at 16384", "stop some")
		if m, err := w.host.Metrics(); err != nil || m.Services[0].Name != "extra" || m.Services[0].Overflows != 1 || m.Services[0].Failed != 1 {
			w.Errorf("the refusal is counted as %+v, %v", m.Services[0], err)
		}
		if maps, err := w.host.Occupancy(); err != nil || slices.Contains(maps, bpf.Occupancy{Name: "services", Used: 16384, Max: 16384}) != w.bpf {
			w.Errorf("the maps are %+v, %v", maps, err)
		}
		client.reaches(ep.Services[1].Addr, 80, "many")
	})
}

func TestAnotherSubnet(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		outside.serve(443)
		w.up()
		small := Settings{Subnet: netip.MustParsePrefix("172.30.5.0/28"), Services: netip.MustParsePrefix("172.30.6.0/28"), XDP: true}
		first := w.launch("first")
		wantError(w, w.registry.Configure(small), "10.42.0.0/16", "stop them all")
		unreaped, err := unix.Dup(int(first.ns.Fd())) // Its veth stays, as if the kernel were slow.
		must(w, err)
		defer unix.Close(unreaped)
		w.remove(first)
		must(w, w.registry.Configure(small))
		if !w.host.Outdated() {
			w.Error("the Host has not noticed")
		}
		w.closeHost()() // As after a kill: the bridge has the old address.

		client := w.launch("client")
		client.reaches(outsideAddr, 443, "")
		// Twice round the range, so that addresses pass on while they linger.
		for i := range 26 {
			n := w.launch(fmt.Sprint("c", i), "8080:80", "8080:80/udp")
			stop, vip := n.serve(80), w.join(n, fmt.Sprint("s", i))
			if !small.Subnet.Contains(n.Addr) || !small.Services.Contains(vip) {
				w.Fatalf("%s has %s, and its service %s", n.Owner, n.Addr, vip)
			}
			client.resolves(fmt.Sprint("s", i), vip.String())
			client.reaches(vip, 80, n.Owner+" ")
			outside.reaches(hostAddr, 8080, n.Owner+" ")
			if got := w.traffic(n); got.Titles[0] != n.Owner || got.Packets > 40 {
				w.Errorf("%s has inherited counters: %+v", n.Owner, got)
			}
			stop()
			w.remove(n)
		}
	})
}
