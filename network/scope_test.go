package network

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// start launches an endpoint as an app does. Its name is its owner's.
func (w *world) start(name string, ep Endpoint) node {
	w.Helper()
	n := w.newNode()
	n.Endpoint = w.reserve(name, ep)
	must(w, errors.Join(Plug(w.host.Namespace(), n.ns, n.Endpoint), w.host.Sync(name)))
	return n
}

// reserve is start with no link.
func (w *world) reserve(name string, ep Endpoint) Endpoint {
	w.Helper()
	ep.Names = []string{name}
	_, err := w.registry.Put(name, func(stored *Endpoint) { *stored = ep })
	must(w, errors.Join(err, w.host.Sync(name)))
	ep, err = w.registry.Lookup(name)
	must(w, err)
	return ep
}

// offering is a backend of service on each of networks.
func offering(service string, networks ...Membership) Endpoint {
	ep := Endpoint{Networks: networks}
	for _, on := range networks {
		ep.Services = append(ep.Services, Service{Name: service, Network: on.Name})
	}
	return ep
}

func (n node) vip() netip.Addr { return n.Services[0].Addr }

// sees is resolves, and has the resolver agree with the kernel.
func (n node) sees(name, want string) {
	n.Helper()
	n.resolves(name, want)
	query := question(name, dns.TypeA)
	if udp, tcp := n.ask(UDP, query), n.ask(TCP, query); udp.String() != tcp.String() {
		n.Errorf("over UDP:\n%s\nover TCP:\n%s", udp, tcp)
	}
}

func TestEachNetworkHasItsOwnNames(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.upstream("127.0.0.53", "203.0.113.1")
		w.up()
		shop := Membership{Name: "shop/\x00" + strings.Repeat("é", 124), Reserved: []string{"Cache", "example.test"}}
		blog := Membership{Name: "blog"}
		shopDB, cache, loner := w.start("shop-db", offering("DB", shop)), w.launch("cache"), w.launch("loner")
		loner.sees("db", shopDB.vip().String())

		blogDB := w.start("blog-db", offering("db", blog))
		both := w.start("both", Endpoint{Networks: []Membership{blog, {Name: shop.Name}}})
		shopDB.serve(80)
		blogDB.serve(80)
		both.reaches(shopDB.vip(), 80, "shop-db")
		both.reaches(blogDB.vip(), 80, "blog-db")
		loner.sees("db", "NXDOMAIN")
		check := func(sees func(n node, name, want string)) {
			sees(shopDB, "db", shopDB.vip().String())
			sees(blogDB, "db", blogDB.vip().String())
			sees(both, "db", blogDB.vip().String())
			sees(both, "cache", "NXDOMAIN")
			sees(both, "example.test", "NXDOMAIN")
			sees(blogDB, "cache", cache.Addr.String())
		}
		check(node.sees)
		blogDB.resolves("example.test", "203.0.113.1")

		reopen := w.closeHost()
		if w.bpf {
			check(node.resolves)
		}
		reopen()
		check(node.sees)

		global := w.launch("db")
		w.update(blogDB, func(ep *Endpoint) { ep.Hidden = true })
		blogDB.sees("db", "NXDOMAIN")
		blogDB.sees("blog-db", blogDB.Addr.String())
		both.sees("db", shopDB.vip().String())
		loner.sees("db", global.Addr.String())

		w.rule(both, "deny db")
		both.cannotReach(blogDB.vip(), 80)
		w.rule(both)
		w.remove(shopDB)
		both.sees("cache", cache.Addr.String())
		w.update(both, func(ep *Endpoint) { ep.Networks = nil })
		both.sees("db", global.Addr.String())
	})
}

func TestUnreadyKeepsOnlyOldFlows(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		client, db := w.launch("client"), w.launch("db", "8080:80", "8080:80/udp")
		db.chat(80)
		vip := w.join(db, "store")
		var calls []call
		for _, protocol := range []Protocol{TCP, UDP} {
			calls = append(calls, client.call(protocol, vip, 80), w.self.call(protocol, localhost, 8080))
		}
		answer := func() {
			for _, c := range calls {
				c.answer()
			}
		}
		answer()

		w.update(db, func(ep *Endpoint) { ep.Unready, ep.Draining = true, true })
		w.update(db, func(ep *Endpoint) { ep.Draining = false })
		answer()
		client.sees("store", vip.String())
		client.call(UDP, vip, 80).isCut()
		held := w.self.call(TCP, localhost, 8080)
		held.isCut()

		// With no group, Draining is only for its services.
		w.update(db, func(ep *Endpoint) { ep.Unready, ep.Draining = false, true })
		held.answer()
	})
}

func TestOnlyWhatIsNewRaisesARecordsVersion(t *testing.T) {
	r := newRegistry(t)
	for _, ep := range []Endpoint{{Unready: true}, {Hidden: true}, {PortGroup: "web"}, offering("db", Membership{Name: "n"}), {Draining: true}} {
		stored, err := r.Put("c", func(stored *Endpoint) { *stored = ep })
		must(t, err)
		data, err := os.ReadFile(r.addressPath(stored.Addr))
		if want := map[bool]string{true: `"version":2`, false: `"version":3`}[ep.Draining]; err != nil || !strings.Contains(string(data), want) {
			t.Errorf("stored %s, %v; want %s", data, err, want)
		}
	}
}

func TestBadNetworksAreRefused(t *testing.T) {
	r := newRegistry(t)
	for want, ep := range map[string]Endpoint{
		`"" cannot name`:    {Networks: []Membership{{}}},
		"255 bytes":         {Networks: []Membership{{Name: strings.Repeat("a", 256)}}},
		"of UTF-8":          {Networks: []Membership{{Name: "\xff"}}},
		"joined twice":      {Networks: []Membership{{Name: "a"}, {Name: "a"}}},
		"at most 32":        {Networks: slices.Repeat([]Membership{{Name: "a"}}, 33)},
		"not a DNS name":    {Networks: []Membership{{Name: "a", Reserved: []string{"a b"}}}},
		"join that network": {Services: []Service{{Name: "db", Network: "a"}}},
	} {
		_, err := r.Put("c", func(stored *Endpoint) { *stored = ep })
		wantError(t, err, want)
	}
}
