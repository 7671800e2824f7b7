package network

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func (w *world) inGroup(specs ...string) Endpoint {
	return Endpoint{PortGroup: "web", Ports: w.ports(specs...)}
}

// replica starts a ready member that greets on inner. Its host ports are 8080,
// which XDP takes as root, and 8081, which nftables does.
func (w *world) replica(name string, inner uint16) node {
	w.Helper()
	ep := w.inGroup()
	for _, spec := range []string{"8080:%d", "8080:%d/udp", "192.0.2.2:8081:%d", "192.0.2.2:8081:%d/udp"} {
		ep.Ports = append(ep.Ports, w.ports(fmt.Sprintf(spec, inner))...)
	}
	ep.Unready = true
	n := w.start(name, ep)
	n.serve(inner)
	w.update(n, func(ep *Endpoint) { ep.Unready = false })
	return n
}

// A route is a client's way to a group's port.
type route struct {
	client node
	addr   netip.Addr
	port   uint16
}

func (w *world) routes(outside node) []route {
	return []route{{w.self, localhost, 8080}, {outside, hostAddr, 8080}, {outside, hostAddr, 8081}}
}

// spreadsOver checks who gets new flows.
func (r route) spreadsOver(seenAs netip.Addr, want ...string) {
	r.client.Helper()
	for _, protocol := range []Protocol{TCP, UDP} {
		got := map[string]bool{}
		for i := 0; i < 10 || len(got) < len(want) && i < 200; i++ {
			greeting, err := r.client.greet(protocol, r.addr, r.port, patience)
			must(r.client, err)
			got[strings.TrimSuffix(greeting, " "+seenAs.String())] = true
		}
		if names := slices.Sorted(maps.Keys(got)); !slices.Equal(names, want) {
			r.client.Errorf("%s to %s port %d reaches %v, want %v seeing %s", protocol, r.addr, r.port, names, want, seenAs)
		}
	}
}

func TestGroupSpreadsOverItsReadyMembers(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		w.up()
		check := func(want ...string) {
			w.Helper()
			for _, r := range w.routes(outside) {
				if r.addr == localhost || w.rootless {
					r.spreadsOver(Gateway(), want...)
				} else {
					r.spreadsOver(outsideAddr, want...)
				}
			}
		}
		a, b, c := w.replica("a", 80), w.replica("b", 81), w.replica("c", 80)
		check("a", "b", "c")
		route{w.launch("peer"), Gateway(), 8080}.spreadsOver(Gateway(), "a", "b", "c")
		if s := w.host.Status(); s.Published != 4 || !w.rootless && (s.XDPLink == "" || w.translated() != 0) {
			w.Errorf("status %+v, want 4 ports, and XDP as root", s)
		}

		w.update(a, func(ep *Endpoint) { ep.Draining = true })
		check("b", "c")
		_, err := w.registry.Update(c.Owner, func(ep *Endpoint) { ep.Unready = true })
		must(w, errors.Join(err, w.host.Reload()))
		check("b")
		w.closeHost()()
		check("b")

		for _, n := range []node{a, b, c} {
			w.remove(n)
		}
		must(w, w.self.listen(8080).Close())
	})
}

func TestGroupKeepsFlowsWithTheirMember(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		w.up()
		ep := w.inGroup("8080:80", "8080:80/udp", "192.0.2.2:8081:80", "192.0.2.2:8081:80/udp")
		old := w.start("old", ep)
		old.chat(80)
		calls := map[Protocol][]call{}
		for _, r := range w.routes(outside) {
			for _, protocol := range []Protocol{TCP, UDP} {
				calls[protocol] = append(calls[protocol], r.client.call(protocol, r.addr, r.port))
			}
		}
		check := func(overTCP, overUDP string) {
			w.Helper()
			for protocol, want := range map[Protocol]string{TCP: overTCP, UDP: overUDP} {
				for _, c := range calls[protocol] {
					if got := c.answer(); got != want {
						w.Errorf("%s to %s is answered by %s, want %s", protocol, c.conn.RemoteAddr(), got, want)
					}
				}
			}
		}
		check("old", "old")
		w.update(old, func(ep *Endpoint) { ep.Draining = true })
		check("old", "old")
		w.start("new", ep).chat(80)
		check("old", "old")

		want := map[bool]int{false: 1, true: 3}[w.rootless]
		if got, err := w.host.Connections("old"); got != want || err != nil {
			w.Errorf("%d connections are relayed, %v; want %d", got, err, want)
		}
		w.update(old, func(ep *Endpoint) { ep.Ports = nil })
		check("old", "new")
		for _, c := range calls[TCP] {
			must(w, c.conn.Close())
		}
		w.drained(old)
	})
}

func (w *world) drained(n node) {
	w.Helper()
	w.eventually("no connection is relayed to "+n.Owner, func() bool {
		open, err := w.host.Connections(n.Owner)
		return open == 0 && err == nil
	})
}

func TestRollingUpdateFailsNoRequest(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		w.up()
		current := w.replica("v0", 80)
		routes := w.routes(outside)
		latest := make([]atomic.Pointer[string], len(routes))
		var clients sync.WaitGroup
		var done atomic.Bool
		defer clients.Wait()
		defer done.Store(true)
		for i, r := range routes {
			latest[i].Store(new(""))
			clients.Go(func() {
				for end := deadline(); !done.Load() && deadline().Sub(end) < 3*patience; {
					got, err := r.client.greet(TCP, r.addr, r.port, patience)
					if got == "" || err != nil {
						w.Errorf("%s port %d: got %q, %v", r.addr, r.port, got, err)
						return
					}
					latest[i].Store(&got)
				}
			})
		}
		for version := range uint16(4) {
			next := w.replica(fmt.Sprint("v", version+1), 81+version)
			w.update(current, func(ep *Endpoint) { ep.Draining = true })
			w.drained(current)
			for i := range routes {
				latest[i].Store(new(""))
				w.eventually("a client has moved", func() bool { return strings.HasPrefix(*latest[i].Load(), next.Owner) })
			}
			w.remove(current)
			current = next
		}
	})
}

func TestPlaceholderHoldsClientsForTheNextMember(t *testing.T) {
	inAllModes(t, func(w *world) {
		outside := w.connectOutside()
		w.up()
		old := w.replica("old", 80)
		w.reserve("placeholder", Endpoint{PortGroup: "web", Ports: old.Ports, Unready: true})
		w.remove(old)

		routes := w.routes(outside)
		var waiting sync.WaitGroup
		defer waiting.Wait()
		for _, r := range routes {
			waiting.Go(func() {
				if got, err := r.client.greet(TCP, r.addr, r.port, patience); !strings.HasPrefix(got, "new") {
					w.Errorf("%s port %d: got %q, %v; want to be held for the new member", r.addr, r.port, got, err)
				}
			})
		}
		outside.cannotReach(hostAddr, 8080)
		w.replica("new", 81)
	})
}

// A host that saves its ruleset would otherwise boot with no firewall.
func TestSavedRulesetLoadsAndIsCorrected(t *testing.T) {
	t.Parallel()
	inMode(t, asRoot, func(w *world) {
		outside := w.connectOutside()
		w.up()
		w.replica("a", 80)
		b := w.replica("b", 80)
		w.reserve("placeholder", Endpoint{Ports: w.ports("9000:80"), Unready: true})
		saved, err := exec.Command("nft", "list", "ruleset").Output()
		must(w, err)
		c := w.replica("c", 80)

		load := exec.Command("nft", "-f", "-")
		load.Stdin = strings.NewReader("flush ruleset\n" + string(saved))
		if out, err := load.CombinedOutput(); err != nil {
			w.Fatalf("%v: %s", err, out)
		}
		w.remove(c)
		w.remove(b)
		route{outside, hostAddr, 8081}.spreadsOver(outsideAddr, "a")
	})
}

func TestRelayTriesAnotherMember(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		deaf := w.start("deaf", w.inGroup("8080:80"))
		early := w.self.call(TCP, localhost, 8080)
		early.isCut()
		w.start("good", w.inGroup("8080:80")).chat(80)
		early.answer()
		w.reserve("mute", w.inGroup("8080:80"))
		for range 3 {
			w.self.call(TCP, localhost, 8080).answer()
		}
		w.drained(deaf)
	})
}

func TestGroupSharesPickedPorts(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		asked := w.inGroup("80", "80", "81", "9000-9009:80", "9000-9009:81")
		first := w.reserve("first", asked)
		hostPorts := map[uint16]bool{}
		for _, port := range first.Ports {
			hostPorts[port.Host] = true
		}
		if len(hostPorts) != len(asked.Ports) || hostPorts[0] {
			w.Fatalf("picked %v, want a host port for each", first.Ports)
		}
		shares := func(ep Endpoint) {
			w.Helper()
			if !slices.Equal(ep.Ports, first.Ports) {
				w.Errorf("%s has %v, want %v", ep.Owner, ep.Ports, first.Ports)
			}
		}
		shares(w.reserve("second", asked))
		must(w, errors.Join(w.registry.Release("first"), w.host.Sync("first")))

		reopen := w.closeHost()
		_, err := w.registry.Put("early", func(ep *Endpoint) { *ep = asked })
		must(w, err)
		reopen()
		for _, name := range []string{"early", "second"} {
			ep, err := w.registry.Lookup(name)
			must(w, err)
			shares(ep)
		}
		shares(w.reserve("third", asked))

		for _, group := range []string{"", "other"} {
			_, err = w.registry.Put("stranger", func(ep *Endpoint) { ep.PortGroup, ep.Ports = group, w.ports("9000:80") })
			wantError(w, errors.Join(err, w.host.Sync("stranger")), "address already in use")
		}
		// A member that fails takes nothing from the others.
		_, err = w.registry.Put("greedy", func(ep *Endpoint) { *ep = w.inGroup("9000:80", "9000:81") })
		wantError(w, errors.Join(err, w.host.Sync("greedy")), "address already in use")
		shares(w.reserve("fourth", asked))
	})
}
