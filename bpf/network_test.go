package bpf

import (
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/google/go-cmp/cmp"
	"github.com/miekg/dns"
)

func TestLoadNeedsAnIPv4Subnet(t *testing.T) {
	for _, subnet := range []netip.Prefix{{}, netip.MustParsePrefix("fd00::/64")} {
		_, err := LoadNetwork(NetworkConfig{Subnet: subnet})
		wantError(t, err, "is not an IPv4 range")
	}
}

func TestConfinedProgramsActOnlyOnHighLinks(t *testing.T) {
	h := loadHost(t, NetworkConfig{Confined: true})
	if h.PortMap() != nil || h.programs[netProgPortMapReply] != nil {
		t.Error("a confined set has port_map")
	}
	h.serve(vip, db)
	must(t, h.DNS().Set("db", db, time.Second))
	p, query := udp(at(web, 40000), at(vip, 8080)), toResolver(pack(t, question("db", dns.TypeA)))

	untouched := runFilters(t, webIndex, nil).note
	for name, program := range h.programs {
		if program.Type() != ebpf.SchedCLS {
			if name != netProgPolicySweep {
				t.Errorf("%s is of type %s, which no link's index confines", name, program.Type())
			}
			continue
		}
		for _, frame := range [][]byte{p.frame(), p.toward(db).frame(), udp(visitor, target).frame(), query} {
			got := runFilters(t, webIndex, frame, Filter{Name: name, Program: program})
			h.want(got, passed, frame)
			if got.note != untouched || got.priority != 0 {
				t.Errorf("%s left note %x and priority %d", name, got.note, got.priority)
			}
		}
	}
	h.wantFlows(0)
	h.wantPairs()
	h.wantTraffic(Traffic{Addr: web})

	must(t, h.SetLink(web, highIndex))
	h.want(runFilters(t, highIndex, p.frame(), append(h.hook(false), h.CollectiveFilter())...), redirected, marked(p).toward(db).frame())
	if got := runFilters(t, highIndex, query, h.DNSFilter()).verdict; got != redirected {
		t.Errorf("a query on a high link was %s, want it answered", got)
	}
}

func TestResumeKeepsFlowsAndCounters(t *testing.T) {
	old := loadHost(t, NetworkConfig{})
	old.serve(vip, db)
	old.deny(web, only(cache))
	p := tcp(at(web, 40000), at(vip, 80), syn)
	old.converses(p, p.toward(db))
	ids, err := old.Lasting()
	must(t, err)

	// No use is made of a map that is gone, that is to be rebuilt, or that has another shape.
	for _, m := range []*ebpf.Map{old.maps[netMapRules], newHost(t).maps[netMapFlows]} {
		info, err := m.Info()
		must(t, err)
		id, _ := info.ID()
		ids = append(ids, id)
	}
	h := loadHost(t, NetworkConfig{Resume: append(ids, 1<<31-1)})
	h.serve(vip, cache)
	h.translates(p.toward(db).again().reply(), p.again().reply())
	h.translates(p.again(), p.toward(db).again())
	bytes := size(p, p.reply()) + 3*size(p.again())
	h.wantTraffic(Traffic{Addr: web, Packets: 5, Bytes: bytes})
	h.wantPairs(Pair{Client: web, Server: db, Port: 80, Flows: 1, Packets: 5, Bytes: bytes})
	h.carries(ping(web, cache, 1))
}

func TestOpenNetworkNamesWhatIsMissing(t *testing.T) {
	_, err := OpenNetwork(&ebpf.Collection{})
	wantError(t, err, "the network's programs lack dns_intercept")
}

// layout spells a type out down to its integers.
func layout(typ btf.Type) string {
	switch typ := btf.UnderlyingType(typ).(type) {
	case *btf.Struct:
		var members []string
		for _, m := range typ.Members {
			members = append(members, fmt.Sprintf("%s@%d:%s", m.Name, m.Offset.Bytes(), layout(m.Type)))
		}
		return fmt.Sprintf("%d{%s}", typ.Size, strings.Join(members, " "))
	case *btf.Array:
		return fmt.Sprintf("%dx%s", typ.Nelems, layout(typ.Type))
	case *btf.Int:
		return fmt.Sprint(typ.Size)
	default:
		return fmt.Sprint(typ)
	}
}

// A loader and its clients may be different releases, and only ABI tells them so.
func TestLayoutsAreThoseOfTheABI(t *testing.T) {
	spec, err := loadNet()
	must(t, err)
	var got strings.Builder
	for _, name := range slices.Sorted(maps.Keys(spec.Programs)) {
		fmt.Fprintln(&got, "program", name, spec.Programs[name].Type)
	}
	for _, name := range slices.Sorted(maps.Keys(spec.Maps)) {
		if m := spec.Maps[name]; !strings.HasPrefix(name, ".") {
			fmt.Fprintf(&got, "map %s %s of %d\n\tkey %s\n\tvalue %s\n", name, m.Type, m.MaxEntries, layout(m.Key), layout(m.Value))
		}
	}
	file := fmt.Sprintf("testdata/abi%d.txt", ABI)
	want, err := os.ReadFile(file)
	if err != nil {
		t.Fatalf("%v; it should hold:\n%s", err, &got)
	}
	if diff := cmp.Diff(string(want), got.String()); diff != "" {
		t.Errorf("the object differs from %s; raise ABI, and rename any lasting map that changed:\n%s", file, diff)
	}
}

func BenchmarkLoadNetwork(b *testing.B) {
	for name, confined := range map[string]bool{"whole": false, "confined": true} {
		b.Run(name, func(b *testing.B) {
			var kernel uint64
			for b.Loop() {
				c, err := LoadNetwork(NetworkConfig{Subnet: subnet, Confined: confined})
				must(b, err)
				b.StopTimer()
				kernel = 0
				for _, m := range c.Maps {
					info, err := m.Info()
					must(b, err)
					size, _ := info.Memlock()
					kernel += size
				}
				c.Close()
				b.StartTimer()
			}
			b.ReportMetric(float64(kernel)/(1<<20), "map-MiB")
		})
	}
}
