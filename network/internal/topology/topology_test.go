package topology

import (
	"flag"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"yoq/network/internal/dataplane"
)

func init() { _ = flag.Set("rapid.seed", "1") }

var (
	subnet = netip.MustParsePrefix("10.42.0.0/16")
	addr   = netip.MustParseAddr
)

// Whatever the order of changes, the updates add up to what a fresh start would be told.
func TestUpdatesAddUpToTheWhole(t *testing.T) {
	names := rapid.SampledFrom([]string{"a", "b", "c", "host.yoq.internal"})
	services := rapid.SampledFrom([]Service{{"a", "", addr("10.43.0.2")}, {"web", "", addr("10.43.0.3")}})
	targets := rapid.OneOf(names, rapid.SampledFrom([]string{"web", "10.43.0.3", "10.42.0.0/24", "0.0.0.0/0"}))
	addrs := rapid.Map(rapid.IntRange(2, 6), func(i int) netip.Addr { return addr(fmt.Sprint("10.42.0.", i)) })
	rules := rapid.Custom(func(t *rapid.T) Rule { return Rule{targets.Draw(t, "target"), rapid.Bool().Draw(t, "allow")} })

	rapid.Check(t, func(t *rapid.T) {
		top := New(subnet, subnet)
		sum := top.All()
		add := func(u Update) {
			maps.Copy(sum.Endpoints, u.Endpoints)
			maps.Copy(sum.Services, u.Services)
			maps.Copy(sum.Names, u.Names)
			maps.DeleteFunc(sum.Endpoints, func(_ netip.Addr, ep *dataplane.Endpoint) bool { return ep == nil })
			maps.DeleteFunc(sum.Services, func(_ netip.Addr, s *dataplane.Service) bool { return s == nil })
		}
		put := func(t *rapid.T) Update {
			return top.Put(&Member{
				Addr:      addrs.Draw(t, "addr"),
				Names:     rapid.SliceOfN(names, 0, 2).Draw(t, "names"),
				Services:  rapid.SliceOfDistinct(services, rapid.ID).Draw(t, "services"),
				Rules:     rapid.SliceOfN(rules, 0, 3).Draw(t, "rules"),
				Draining:  rapid.Bool().Draw(t, "draining"),
				Withdrawn: rapid.Bool().Draw(t, "withdrawn"),
			})
		}
		t.Repeat(map[string]func(*rapid.T){
			"put":     func(t *rapid.T) { add(put(t)) },
			"refused": func(t *rapid.T) { add(top.Restate(put(t), put(t))) },
			"delete":  func(t *rapid.T) { add(top.Delete(rapid.SliceOfN(addrs, 1, 3).Draw(t, "addrs")...)) },
			"host":    func(t *rapid.T) { add(top.SetHost([]netip.Addr{addrs.Draw(t, "addr").Next()})) },
			"": func(t *rapid.T) {
				unnamed := cmpopts.IgnoreMapEntries(func(_ dataplane.Name, a netip.Addr) bool { return !a.IsValid() })
				if diff := cmp.Diff(top.All(), sum, unnamed, cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{})); diff != "" {
					t.Fatalf("(-whole +sum)\n%s", diff)
				}
			},
		})
		for _, m := range top.Members() {
			top.Delete(m.Addr)
		}
		if left := len(top.titled) + len(top.targeting) + len(top.backends) + len(top.vips); left != 0 {
			t.Fatalf("%d entries are left with no member: %+v", left, top)
		}
	})
}

func TestNarrowestRuleDecides(t *testing.T) {
	allow, deny := func(target string) Rule { return Rule{target, true} }, func(target string) Rule { return Rule{target, false} }
	const db, other, site, lan = "10.42.0.3", "10.42.0.4", "203.0.113.1", "192.168.1.1"
	for _, tc := range []struct {
		rules   []Rule
		reaches []string
	}{
		{nil, []string{db, other, site, lan}},
		{[]Rule{deny("db")}, []string{other, site, lan}},
		{[]Rule{allow("db")}, []string{db}},
		{[]Rule{allow("store"), deny("db")}, nil},
		{[]Rule{allow("10.43.0.9")}, []string{db}},
		{[]Rule{allow("db"), deny("10.42.0.0/16")}, []string{db}},
		{[]Rule{allow("0.0.0.0/0"), deny("10.0.0.0/8")}, []string{site, lan}},
		{[]Rule{allow("*.example.com")}, []string{site, lan}},
		{[]Rule{allow("*.example.com"), deny("0.0.0.0/0")}, []string{site, lan}},
		{[]Rule{allow("*.example.com"), deny("192.168.0.0/16")}, []string{site}},
		{[]Rule{allow("*.example.com"), deny("www.example.com")}, nil},
		{[]Rule{deny("*.example.com"), allow("www.example.com")}, []string{site, lan}},
		{[]Rule{allow("example.com"), allow("*.ww.example.com")}, nil},
	} {
		top, client := New(subnet, subnet), &Member{Addr: addr("10.42.0.2"), Rules: tc.rules}
		for _, answer := range []string{site, lan, other} {
			client.Learned = append(client.Learned, Learned{"www.example.com", addr(answer)})
		}
		top.Put(client)
		top.Put(&Member{Addr: addr(db), Names: []string{"db"}, Services: []Service{{"store", "", addr("10.43.0.9")}}})
		got := slices.DeleteFunc([]string{db, other, site, lan}, func(to string) bool { return !top.Permits(client.Addr, addr(to)) })
		if !slices.Equal(got, tc.reaches) {
			t.Errorf("with %v it reaches %v, want %v", tc.rules, got, tc.reaches)
		}
		for _, group := range []string{"224.0.0.251", "10.42.255.255", "255.255.255.255"} {
			if top.Permits(client.Addr, addr(group)) != (tc.rules == nil) {
				t.Errorf("with %v, the verdict on %s is wrong", tc.rules, group)
			}
		}
	}
}

func TestFullServiceIsRefused(t *testing.T) {
	top, at := New(subnet, subnet), subnet.Addr()
	next := func() *Member {
		at = at.Next()
		return &Member{Addr: at, Services: []Service{{"web", "", addr("10.43.0.2")}}}
	}
	for range dataplane.MaxBackends {
		top.Put(next())
	}
	if err := top.Admit(top.Member(at)); err != nil {
		t.Errorf("a backend cannot be changed: %v", err)
	}
	if err := top.Admit(next()); err == nil || err.Error() != "service web is full at 240 backends; stop one, or split the service" {
		t.Errorf("got %v", err)
	}
}
