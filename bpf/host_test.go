package bpf

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

var (
	subnet    = netip.MustParsePrefix("10.42.0.0/16")
	gateway   = netip.MustParseAddr("10.42.0.1")
	broadcast = netip.MustParseAddr("10.42.255.255")
	everyone  = netip.MustParseAddr("255.255.255.255")
	multicast = netip.MustParseAddr("224.0.0.251")
	anywhere  = netip.MustParsePrefix("0.0.0.0/0")

	web, db, cache = netip.MustParseAddr("10.42.0.9"), netip.MustParseAddr("10.42.3.4"), netip.MustParseAddr("10.42.0.200")
	vip, otherVIP  = netip.MustParseAddr("10.43.0.7"), netip.MustParseAddr("10.43.0.8")

	public   = netip.MustParseAddr("192.0.2.2") // The uplink's.
	router   = netip.MustParseAddr("192.0.2.1")
	stranger = netip.MustParseAddr("198.51.100.77")
	roamer   = netip.MustParseAddr("203.0.113.5") // Not routed by the uplink.
)

// The links of the tests' namespace. They carry nothing: BPF_PROG_RUN only
// wants a link to exist before it shows a program its index.
const (
	bridgeIndex = 10 + iota
	uplinkIndex
	webIndex
	dbIndex
	cacheIndex
	spareIndex
	highIndex = LowestConfinedLink
)

var vethOf = map[netip.Addr]int{web: webIndex, db: dbIndex, cache: cacheIndex}

func init() { _ = flag.Set("rapid.seed", "1") }

// failer is what testing.T and rapid.T have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// namespace moves its first caller's thread to the namespace that it makes.
var namespace = sync.OnceValues(func() (netns.NsHandle, error) {
	ns, err := netns.New()
	if err != nil {
		return ns, fmt.Errorf("make a network namespace, which takes root: %w", err)
	}
	link := func(index int) *netlink.Veth {
		name := fmt.Sprint("v", index)
		return &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: name, Index: index}, PeerName: name + "p"}
	}
	for _, index := range []int{bridgeIndex, uplinkIndex, webIndex, dbIndex, cacheIndex, spareIndex, highIndex} {
		err = errors.Join(err, netlink.LinkAdd(link(index)))
	}
	route := func(to netip.Addr, index int) error {
		return errors.Join(netlink.LinkSetUp(link(index)),
			netlink.RouteAdd(&netlink.Route{Dst: netlink.NewIPNet(to.AsSlice()), LinkIndex: index, Scope: netlink.SCOPE_LINK}))
	}
	return ns, errors.Join(err, route(stranger, uplinkIndex), route(roamer, spareIndex),
		os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0))
})

// host is a set of programs that knows the containers web, db and cache.
// Only the goroutine that made it may run them.
type host struct {
	*Network
	t failer
}

func hostOf(t testing.TB, n *Network) *host {
	runtime.LockOSThread() // For good, so that the thread ends with the test.
	ns, err := namespace()
	must(t, err)
	must(t, netns.Set(ns))
	for addr, index := range vethOf {
		must(t, n.SetLink(addr, index))
	}
	return &host{n, t}
}

// loadHost loads a set of the test's own, as it is shipped.
func loadHost(t testing.TB, cfg NetworkConfig) *host {
	cfg.Subnet = subnet
	c, err := LoadNetwork(cfg)
	must(t, err)
	n, err := OpenNetwork(c)
	must(t, err)
	t.Cleanup(n.Close)
	return hostOf(t, n)
}

const smallTable = 512

// smallSpec has maps that are quick to make, to empty and to fill.
func smallSpec() (*ebpf.CollectionSpec, error) {
	spec, err := networkSpec(NetworkConfig{Subnet: subnet})
	if err != nil {
		return nil, err
	}
	for _, m := range spec.Maps {
		m.MaxEntries = min(m.MaxEntries, smallTable)
	}
	return spec, nil
}

var shared = sync.OnceValues(func() (*Network, error) {
	spec, err := smallSpec()
	if err != nil {
		return nil, err
	}
	c, err := ebpf.NewCollection(spec)
	if err != nil {
		return nil, err
	}
	return OpenNetwork(c)
})

// newHost empties the shared set, which is much quicker than loading one.
func newHost(t testing.TB) *host {
	n, err := shared()
	must(t, err)
	for _, m := range n.maps {
		for m.Type() != ebpf.Array && m.Type() != ebpf.PerCPUArray {
			key, err := m.NextKeyBytes(nil)
			must(t, err)
			if key == nil {
				break
			}
			must(t, m.Delete(key))
		}
	}
	must(t, n.maps[netMapCensus].Put(uint32(0), netCensus{}))
	must(t, n.maps[netMapDnsCounters].Put(uint32(0), make([]netCounters, ebpf.MustPossibleCPU())))
	return hostOf(t, n)
}

// verdict is a tc action.
type verdict int32

const passed, dropped, redirected verdict = -1, 2, 7

func (v verdict) String() string {
	return cmp.Or(map[verdict]string{passed: "passed", dropped: "dropped", redirected: "redirected"}[v], fmt.Sprint(int32(v)))
}

type outcome struct {
	verdict  verdict
	frame    []byte
	priority uint32
	note     [5]uint32
}

// runFilters does by BPF_PROG_RUN what a hook does: it runs filters in order
// until one has a verdict, each on the packet and the note that the last left.
func runFilters(t failer, ifindex int, frame []byte, filters ...Filter) outcome {
	t.Helper()
	const priorityAt, ifindexAt, cbAt, size = 8, 10, 12, 48 // In words of struct __sk_buff.
	const litter = 0xa5a5a5a7                               // Nothing clears cb for the first filter.
	out := outcome{verdict: passed, frame: frame, note: [5]uint32{litter, litter, litter, litter, litter}}
	slices.SortFunc(filters, func(a, b Filter) int { return cmp.Compare(a.Priority, b.Priority) })
	for _, filter := range filters {
		skb := make([]uint32, size)
		skb[priorityAt], skb[ifindexAt] = out.priority, uint32(ifindex)
		copy(skb[cbAt:], out.note[:])
		opts := ebpf.RunOptions{Data: out.frame, DataOut: make([]byte, len(frame)+256), Context: skb, ContextOut: skb}
		action, err := filter.Program.Run(&opts)
		if err != nil {
			t.Fatalf("run %s on %x: %v", filter.Name, out.frame, err)
		}
		if out = (outcome{verdict(action), opts.DataOut, skb[priorityAt], [5]uint32(skb[cbAt:])}); out.verdict != passed {
			break
		}
	}
	return out
}

func (h *host) hook(egress bool) []Filter {
	return slices.DeleteFunc(h.VethFilters(), func(f Filter) bool { return f.Egress != egress })
}

// send runs what a frame meets as it leaves a container.
func (h *host) send(from netip.Addr, frame []byte) outcome {
	h.t.Helper()
	return runFilters(h.t, vethOf[from], frame, h.hook(false)...)
}

// receive runs what a frame meets on its way into a container.
func (h *host) receive(to netip.Addr, frame []byte) outcome {
	h.t.Helper()
	return runFilters(h.t, vethOf[to], frame, h.hook(true)...)
}

func (h *host) want(got outcome, v verdict, frame []byte) {
	h.t.Helper()
	if got.verdict != v || !bytes.Equal(got.frame, frame) {
		h.t.Fatalf("%s as\n%x\nwant it %s as\n%x", got.verdict, got.frame, v, frame)
	}
}

// carriesFrame takes a frame from its sender to its receiver, who must get want.
func (h *host) carriesFrame(frame, want []byte) {
	h.t.Helper()
	from, to := netip.AddrFrom4([4]byte(frame[ipAt+12:])), netip.AddrFrom4([4]byte(want[ipAt+16:]))
	want = patched(want, 6, macOf(from)...)
	if vethOf[from] != 0 && vethOf[to] != 0 {
		if h.want(h.send(from, frame), redirected, want); redirectsToPeer() {
			return
		}
	} else if vethOf[from] != 0 {
		h.want(h.send(from, frame), passed, want)
	}
	if vethOf[to] != 0 {
		h.want(h.receive(to, want), passed, want)
	}
}

func (h *host) translates(p, want packet) {
	h.t.Helper()
	h.carriesFrame(p.frame(), want.frame())
}

// carries checks that each packet arrives as it was sent.
func (h *host) carries(packets ...packet) {
	h.t.Helper()
	for _, p := range packets {
		h.translates(p, p)
	}
}

// converses sends p, an answer and a third packet, which establishes a flow.
// The server must see them as it sees seen.
func (h *host) converses(p, seen packet) {
	h.t.Helper()
	h.translates(p, seen)
	h.translates(seen.reply(), p.reply())
	h.translates(p.again(), seen.again())
}

// dropsFrame checks the reason too, as a test's own mistake would also be dropped.
func (h *host) dropsFrame(from netip.Addr, frame []byte, reason Drops) {
	h.t.Helper()
	before := h.traffic(from).Drops
	got := h.send(from, frame).verdict
	after := h.traffic(from).Drops
	counted := Drops{after.Policy - before.Policy, after.Spoofed - before.Spoofed, after.Protocol - before.Protocol,
		after.Malformed - before.Malformed, after.NoBackend - before.NoBackend, after.TableFull - before.TableFull}
	if got != dropped || counted != reason {
		h.t.Fatalf("%x\nwas %s, counting %+v; want it dropped, counting %+v", frame, got, counted, reason)
	}
}

func (h *host) drops(p packet, reason Drops) {
	h.t.Helper()
	h.dropsFrame(p.from.Addr(), p.frame(), reason)
}

var (
	asDenied    = Drops{Policy: 1}
	asSpoofed   = Drops{Spoofed: 1}
	asProtocol  = Drops{Protocol: 1}
	asMalformed = Drops{Malformed: 1}
	asNoBackend = Drops{NoBackend: 1}
	asTableFull = Drops{TableFull: 1}
)

func (h *host) traffic(addr netip.Addr) Traffic {
	h.t.Helper()
	all, err := h.Traffic()
	must(h.t, err)
	all = slices.DeleteFunc(all, func(t Traffic) bool { return t.Addr != addr })
	if len(all) != 1 {
		h.t.Fatalf("%s has %d links, want 1", addr, len(all))
	}
	return all[0]
}

func (h *host) serve(vip netip.Addr, backends ...netip.Addr) {
	h.t.Helper()
	must(h.t, h.SetService(vip, backends, nil))
}

func only(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, 32) }

func (h *host) deny(client netip.Addr, servers netip.Prefix) {
	h.t.Helper()
	must(h.t, h.SetRule(client, servers, false))
}

func (h *host) flows() map[netTuple]netFlow {
	h.t.Helper()
	flows, err := entries[netTuple, netFlow](h.maps[netMapFlows])
	must(h.t, err)
	return flows
}

func (h *host) wantFlows(want int) {
	h.t.Helper()
	if got := len(h.flows()); got != 2*want {
		h.t.Fatalf("the table has %d entries, want two for each of %d flows", got, want)
	}
}

// wait has the effect of letting d pass.
func (h *host) wait(d time.Duration) {
	h.t.Helper()
	for key, flow := range h.flows() {
		flow.Expires -= min(flow.Expires, uint64(d))
		must(h.t, h.maps[netMapFlows].Put(&key, &flow))
	}
	h.lastSwept(0)
}

func (h *host) lastSwept(when uint64) {
	h.t.Helper()
	census, err := get[netCensus](h.maps[netMapCensus], uint32(0))
	must(h.t, err)
	census.Swept = when
	must(h.t, h.maps[netMapCensus].Put(uint32(0), &census))
}

func (h *host) sweep() Flows {
	h.t.Helper()
	h.lastSwept(0)
	flows, err := h.Sweep()
	must(h.t, err)
	return flows
}

// eachProtocol runs test with the packet that opens a flow from web to addr.
func eachProtocol(t *testing.T, addr netip.Addr, test func(h *host, p packet)) {
	bare := udp(at(web, 40000), at(addr, 80))
	bare.noChecksum = true
	for name, p := range map[string]packet{
		"TCP":                  tcp(at(web, 40000), at(addr, 80), syn),
		"UDP":                  udp(at(web, 40000), at(addr, 80)),
		"UDP with no checksum": bare,
		"ping":                 ping(web, addr, 7),
	} {
		t.Run(name, func(t *testing.T) { test(newHost(t), p) })
	}
}
