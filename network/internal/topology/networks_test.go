package topology

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"yoq/network/internal/dataplane"
)

var (
	someNames    = []string{"a", "b", "c"}
	someNetworks = []string{"", "x", "y", "z"}
	someAddrs    = []netip.Addr{addr("10.42.0.2"), addr("10.42.0.3"), addr("10.42.0.4"), addr("10.42.0.5")}
)

func serviceOf(network, name string) Service {
	return Service{name, network, addr(fmt.Sprintf("10.43.%d.%d", slices.Index(someNetworks, network), slices.Index(someNames, name)))}
}

func drawMember(t *rapid.T) *Member {
	names := rapid.SliceOfNDistinct(rapid.SampledFrom(someNames), 0, 2, rapid.ID)
	seldom := func(label string) bool { return rapid.IntRange(0, 3).Draw(t, label) == 3 }
	m := &Member{Addr: rapid.SampledFrom(someAddrs).Draw(t, "addr"), Hidden: seldom("hidden"), Withdrawn: seldom("withdrawn")}
	if i := slices.Index(someAddrs, m.Addr); i < len(someNames) && seldom("named") {
		m.Names = someNames[i : i+1]
	}
	for _, network := range rapid.SliceOfDistinct(rapid.SampledFrom(someNetworks), rapid.ID).Draw(t, "networks") {
		if network != "" {
			m.Networks = append(m.Networks, Membership{network, seldom("isolated"), seldom("internal"), names.Draw(t, "reserved")})
		}
		for _, name := range names.Draw(t, "services") {
			m.Services = append(m.Services, serviceOf(network, name))
		}
	}
	return m
}

// wantedAnswer works out from the members alone what client is to get for name.
func wantedAnswer(members []*Member, client *Member, name string) netip.Addr {
	members = slices.DeleteFunc(slices.Clone(members), func(m *Member) bool { return m.Withdrawn })
	anyone := func(is func(*Member) bool) bool { return slices.ContainsFunc(members, is) }
	offers := func(m *Member, network string) bool { return slices.Contains(m.Services, serviceOf(network, name)) }
	offered := func(network string) bool { return anyone(func(m *Member) bool { return offers(m, network) }) }
	answer := func(network string) netip.Addr {
		if anyone(func(m *Member) bool { return offers(m, network) && !m.Hidden }) {
			return serviceOf(network, name).Addr
		}
		return dataplane.Absent()
	}
	on := func(m *Member, network string) Membership {
		if i := slices.IndexFunc(m.Networks, func(on Membership) bool { return on.Name == network }); i >= 0 {
			return m.Networks[i]
		}
		return Membership{}
	}

	claimed := false
	for _, n := range client.Networks {
		if answer(n.Name) != dataplane.Absent() {
			return answer(n.Name)
		}
		claimed = claimed || offered(n.Name) || anyone(func(m *Member) bool { return slices.Contains(on(m, n.Name).Reserved, name) })
	}
	named := slices.IndexFunc(members, func(m *Member) bool { return slices.Contains(m.Names, name) })
	having := slices.DeleteFunc(slices.Clone(someNetworks[1:]), func(network string) bool { return !offered(network) })
	switch {
	case claimed:
		return dataplane.Absent()
	case named >= 0 && answer("") == dataplane.Absent():
		return members[named].Addr
	case offered(""):
		return answer("")
	case len(client.Networks) == 0 && len(having) == 1 && !anyone(func(m *Member) bool { return offers(m, having[0]) && on(m, having[0]).Isolated }):
		return answer(having[0])
	}
	return netip.Addr{}
}

// A kernel knows only the updates that it has been given.
type kernel Update

func newKernel(top *Topology) kernel {
	k := kernel(New(subnet, subnet).All())
	k.apply(top.All())
	return k
}

func (k kernel) apply(u Update) {
	maps.Copy(k.Endpoints, u.Endpoints)
	maps.Copy(k.Names, u.Names)
	maps.Copy(k.Views, u.Views)
	maps.DeleteFunc(k.Names, func(_ dataplane.Name, a netip.Addr) bool { return !a.IsValid() })
	maps.DeleteFunc(k.Views, func(_ netip.Addr, v dataplane.View) bool { return v == dataplane.GlobalView })
}

func (k kernel) answer(client netip.Addr, name string) netip.Addr {
	order := []dataplane.View{dataplane.GlobalView, dataplane.DefaultView}
	if own, has := k.Views[client]; has {
		order = []dataplane.View{own, dataplane.GlobalView}
	}
	for _, view := range order {
		if addr, known := k.Names[dataplane.Name{View: view, Text: name}]; known {
			return addr
		}
	}
	return netip.Addr{}
}

func TestUpdatesGiveEachClientItsNamesAndPeers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		top := New(subnet, subnet)
		k := newKernel(top)
		t.Repeat(map[string]func(*rapid.T){
			"put": func(t *rapid.T) { k.apply(top.Put(drawMember(t))) },
			"delete": func(t *rapid.T) {
				k.apply(top.Delete(rapid.SliceOfN(rapid.SampledFrom(someAddrs), 1, 2).Draw(t, "addrs")...))
			},
			"restart": func(*rapid.T) { k = newKernel(top) },
			"": func(t *rapid.T) {
				members := top.Members()
				for _, m := range members {
					for _, name := range someNames {
						if got, want := k.answer(m.Addr, name), wantedAnswer(members, m, name); got != want {
							t.Fatalf("%s gets %s for %s, want %s", m.Addr, got, name, want)
						}
					}
					for _, peer := range members {
						got := slices.ContainsFunc(k.Endpoints[m.Addr].Networks, func(id uint32) bool { return slices.Contains(k.Endpoints[peer.Addr].Networks, id) })
						want := slices.ContainsFunc(m.Networks, func(ours Membership) bool {
							return slices.ContainsFunc(peer.Networks, func(theirs Membership) bool { return ours.Name == theirs.Name })
						})
						if got != want {
							t.Fatalf("%s and %s have an id in common: %t; a network: %t", m.Addr, peer.Addr, got, want)
						}
					}
				}
			},
		})
		k.apply(top.Delete(someAddrs...))
		if len(top.networks)+len(top.views)+len(top.vips)+len(k.Views) != 0 || len(k.Names) != len(hostNames) {
			t.Fatalf("with no member, %+v and %+v are left", top, k)
		}
	})
}

func TestJoiningACrowdedNetworkCostsOneMember(t *testing.T) {
	top, at := New(subnet, subnet), dataplane.Gateway(subnet)
	shop := Membership{Name: "shop", Isolated: true}
	for i := range 250 {
		shop.Reserved = append(shop.Reserved, fmt.Sprint("s", i))
	}
	var last Update
	for i, name := range shop.Reserved {
		at = at.Next()
		last = top.Put(&Member{Addr: at, Networks: []Membership{shop}, Services: []Service{{name, "shop", addr(fmt.Sprint("10.43.0.", i))}}})
	}
	if len(last.Endpoints) != 1 || len(last.Services) != 1 || len(last.Views) != 1 || len(last.Names) != 2 {
		t.Errorf("the last member's update is %+v", last)
	}
}

func TestNoRuleOpensAnInternalNetwork(t *testing.T) {
	targets := rapid.SampledFrom([]string{"0.0.0.0/0", "10.0.0.0/8", "10.42.0.0/16", "10.42.0.0/24", "10.42.0.1", "10.42.0.3", "203.0.113.1", "host.yoq.internal", "a"})
	rules := rapid.SliceOf(rapid.Custom(func(t *rapid.T) Rule { return Rule{targets.Draw(t, "target"), rapid.Bool().Draw(t, "allow")} }))
	rapid.Check(t, func(t *rapid.T) {
		top := New(subnet, subnet)
		top.SetHost([]netip.Addr{addr("192.0.2.2")})
		open := &Member{Addr: addr("10.42.9.1"), Rules: rules.Draw(t, "rules"), Learned: []Learned{{"a", addr("203.0.113.1")}}}
		internal := *open
		internal.Addr, internal.Networks = addr("10.42.9.2"), []Membership{{Name: "x", Internal: true}}
		top.Put(open)
		top.Put(&internal)
		for to, isContainer := range map[string]bool{"10.42.0.3": true, "10.42.0.4": true, "10.42.7.7": true, "10.42.0.1": false, "10.1.1.1": false, "192.0.2.2": false, "203.0.113.1": false} {
			if got, want := top.Permits(internal.Addr, addr(to)), isContainer && top.Permits(open.Addr, addr(to)); got != want {
				t.Fatalf("it reaches %s: %t, want %t", to, got, want)
			}
		}
	})
}
