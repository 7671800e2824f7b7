package bpf

import (
	"bytes"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/miekg/dns"
	"pgregory.net/rapid"
)

const dnsAt = transportAt + 8

// resolver is dns_intercept on the bridge, where it knows the name "db".
type resolver struct {
	*DNS
	host *host
}

func newResolver(t testing.TB) resolver {
	h := newHost(t)
	must(t, h.DNS().Set("db", db, 5*time.Second))
	return resolver{h.DNS(), h}
}

func (d resolver) run(t failer, frame []byte) (verdict, []byte) {
	t.Helper()
	out := runFilters(t, bridgeIndex, frame, d.host.DNSFilter())
	return out.verdict, out.frame
}

func toResolver(payload []byte) []byte {
	return udp(at(web, 40000), at(gateway, 53)).carrying(payload).frame()
}

func fromResolver(payload []byte) []byte {
	return udp(at(gateway, 53), at(web, 40000)).carrying(payload).frame()
}

func pack(t failer, msg *dns.Msg) []byte {
	t.Helper()
	wire, err := msg.Pack()
	must(t, err)
	return wire
}

func question(name string, qtype uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(name+".", qtype)
}

// wantReply checks every byte of the frame, both checksums included. With
// 0.0.0.0 it wants NXDOMAIN.
func wantReply(t failer, d resolver, query *dns.Msg, addr netip.Addr) {
	t.Helper()
	reply := new(dns.Msg).SetReply(query)
	reply.Authoritative, reply.RecursionAvailable, reply.Compress = true, true, true
	if q := query.Question[0]; addr.IsUnspecified() {
		reply.Rcode = dns.RcodeNameError
	} else if q.Qtype == dns.TypeA || q.Qtype == dns.TypeANY {
		header := dns.RR_Header{Name: q.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 5}
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: addr.AsSlice()}}
	}
	if opt := query.IsEdns0(); opt != nil {
		reply.SetEdns0(1232, opt.Do())
	}
	want := fromResolver(pack(t, reply))
	if verdict, got := d.run(t, toResolver(pack(t, query))); verdict != redirected || !bytes.Equal(got, want) {
		t.Fatalf("query:\n%s\nverdict %s, frame\n%x\nwant %s,\n%x", query, verdict, got, redirected, want)
	}
}

func wantPassed(t failer, d resolver, frame []byte) {
	t.Helper()
	if verdict, got := d.run(t, frame); verdict != passed || !bytes.Equal(got, frame) {
		t.Fatalf("verdict %s, frame\n%x\nwant it passed on as it was:\n%x", verdict, got, frame)
	}
}

func wantCounts(t failer, d resolver, wantHits, wantMisses uint64) {
	t.Helper()
	if hits, misses, err := d.Counts(); err != nil || hits != wantHits || misses != wantMisses {
		t.Fatalf("%d hits, %d misses, %v; want %d, %d", hits, misses, err, wantHits, wantMisses)
	}
}

func TestAnswersUntilDeleted(t *testing.T) {
	d := newResolver(t)
	wantReply(t, d, question("db", dns.TypeA), db)
	wantReply(t, d, question("dB", dns.TypeAAAA), db)
	wantPassed(t, d, toResolver(pack(t, question("db.example", dns.TypeA))))
	must(t, d.Delete("DB"))
	must(t, d.Delete("DB"))
	wantPassed(t, d, toResolver(pack(t, question("db", dns.TypeA))))
	wantCounts(t, d, 2, 2)
}

func TestAnswersAnyQueryForAnyName(t *testing.T) {
	d := newResolver(t)
	label := rapid.StringMatching(`[a-zA-Z0-9_-]{1,63}`)
	rapid.Check(t, func(t *rapid.T) {
		labels := rapid.SliceOfN(label, 1, 10).Draw(t, "labels")
		name := strings.Join(labels, ".")
		name = strings.TrimSuffix(name[:min(len(name), 253)], ".")
		addr := netip.AddrFrom4([4]byte(rapid.SliceOfN(rapid.Byte(), 4, 4).Draw(t, "addr")))
		must(t, d.Set(strings.ToUpper(name), addr, 5*time.Second))

		query := question(name, rapid.SampledFrom([]uint16{dns.TypeA, dns.TypeAAAA, dns.TypeANY, dns.TypeHTTPS}).Draw(t, "type"))
		query.Id = rapid.Uint16().Draw(t, "id")
		query.RecursionDesired = rapid.Bool().Draw(t, "rd")
		query.CheckingDisabled = rapid.Bool().Draw(t, "cd")
		query.AuthenticatedData = rapid.Bool().Draw(t, "ad")
		if rapid.Bool().Draw(t, "edns") {
			opt := query.SetEdns0(4096, rapid.Bool().Draw(t, "do")).IsEdns0()
			if padding := rapid.IntRange(0, 400).Draw(t, "padding"); padding > 0 {
				opt.Option = []dns.EDNS0{&dns.EDNS0_PADDING{Padding: bytes.Repeat([]byte{0xa5}, padding)}}
			}
		}
		if len(name) > 126 || len(labels) > 8 {
			wantPassed(t, d, toResolver(pack(t, query)))
		} else {
			wantReply(t, d, query, addr)
		}
		must(t, d.Delete(name))
	})
}

func TestViewsAreTriedInOrder(t *testing.T) {
	const own, other View = 7, 8
	d, absent := newResolver(t), netip.IPv4Unspecified()
	set := func(view View, name string, addr netip.Addr) { must(t, d.SetIn(view, name, addr, 5*time.Second)) }
	set(DefaultView, "db", cache)
	set(DefaultView, "cache", cache)
	set(other, "db", otherVIP)
	must(t, d.SetView(db, other))
	wantReply(t, d, question("db", dns.TypeA), db)
	wantReply(t, d, question("cache", dns.TypeA), cache)

	must(t, d.SetView(web, own))
	wantReply(t, d, question("db", dns.TypeA), db)
	wantPassed(t, d, toResolver(pack(t, question("cache", dns.TypeA))))
	set(own, "db", vip)
	wantReply(t, d, question("DB", dns.TypeA), vip)
	set(own, "db", absent)
	wantReply(t, d, question("db", dns.TypeA), absent)
	wantReply(t, d, question("db", dns.TypeAAAA).SetEdns0(512, true), absent)

	must(t, d.DeleteIn(own, "db"))
	wantReply(t, d, question("db", dns.TypeA), db)
	must(t, d.SetView(web, GlobalView))
	wantReply(t, d, question("cache", dns.TypeA), cache)
}

func TestLongestName(t *testing.T) {
	d := newResolver(t)
	name := strings.Repeat("a", 63) + "." + strings.Repeat("b", 62)
	must(t, d.Set(name, db, 5*time.Second))
	wantReply(t, d, question(name, dns.TypeA).SetEdns0(512, true), db)
	wantPassed(t, d, toResolver(pack(t, question(name+"b", dns.TypeA))))
}

func TestOnlyLettersAreFolded(t *testing.T) {
	d := newResolver(t)
	must(t, d.Set("`", db, time.Second)) // One below 'a', as '@' is below 'A'.
	must(t, d.Set("{", db, time.Second))
	for _, name := range []string{`\@`, `[`, `\196b`} {
		wantPassed(t, d, toResolver(pack(t, question(name, dns.TypeA))))
	}
}

func TestPassesOnWhatIsNotAPlainQuery(t *testing.T) {
	const typeAt, optAt = dnsAt + 16, dnsAt + 20
	for name, tc := range map[string]struct {
		at     int
		value  byte
		misses uint64 // Only what is addressed to the resolver counts.
	}{
		"not IPv4":         {13, 0x06, 0},
		"IP version":       {ipAt, 0x65, 0},
		"IP options":       {ipAt, 0x46, 0},
		"IP length":        {ipAt + 2, 0xff, 0},
		"first fragment":   {ipAt + 6, 0x20, 0},
		"later fragment":   {ipAt + 7, 1, 0},
		"TCP":              {ipAt + 9, 6, 0},
		"other server":     {ipAt + 19, 2, 0},
		"other port":       {transportAt + 3, 54, 0},
		"UDP length":       {transportAt + 5, 8, 0},
		"response":         {dnsAt + 2, 0x80, 1},
		"update":           {dnsAt + 2, 5 << 3, 1},
		"no question":      {dnsAt + 5, 0, 1},
		"two questions":    {dnsAt + 5, 2, 1},
		"an answer":        {dnsAt + 7, 1, 1},
		"an authority":     {dnsAt + 9, 1, 1},
		"trailing bytes":   {dnsAt + 11, 0, 1},
		"two additionals":  {dnsAt + 11, 2, 1},
		"root name":        {dnsAt + 12, 0, 1},
		"compressed name":  {dnsAt + 12, 0xc0, 1},
		"label too long":   {dnsAt + 12, 63, 1},
		"class CH":         {typeAt + 3, 3, 1},
		"TSIG":             {optAt + 2, 250, 1},
		"EDNS version 1":   {optAt + 6, 1, 1},
		"options too long": {optAt + 10, 4, 1},
	} {
		t.Run(name, func(t *testing.T) {
			d := newResolver(t)
			frame := toResolver(pack(t, question("db", dns.TypeA).SetEdns0(512, false)))
			frame[tc.at] = tc.value
			wantPassed(t, d, frame)
			wantCounts(t, d, 0, tc.misses)
		})
	}
}

func TestPassesOnTruncatedQueries(t *testing.T) {
	d := newResolver(t)
	query := pack(t, question("db", dns.TypeA).SetEdns0(512, false))
	whole := toResolver(query)
	for size := range query {
		wantPassed(t, d, toResolver(query[:size]))
		// Padding after the datagram must not be taken for its end.
		wantPassed(t, d, append(toResolver(query[:size]), query[size:]...))
	}
	for size := transportAt; size < len(whole); size++ {
		wantPassed(t, d, whole[:size])
	}
}

func TestLoadDNSAlone(t *testing.T) {
	d, err := LoadDNS(gateway)
	must(t, err)
	defer d.Close()
	must(t, d.Set("db", db, 5*time.Second))
	opts := ebpf.RunOptions{Data: toResolver(pack(t, question("db", dns.TypeA)))}
	if got, err := d.Program().Run(&opts); err != nil || verdict(got) != redirected {
		t.Errorf("got %s, %v; want an answer", verdict(got), err)
	}
}

// FuzzIntercept checks that a datagram is either left alone or answered with
// a well-formed reply about the one known name.
func FuzzIntercept(f *testing.F) {
	f.Add(pack(f, question("db", dns.TypeA)))
	f.Add(pack(f, question("DB", dns.TypeMX).SetEdns0(512, true)))
	f.Fuzz(func(t *testing.T, payload []byte) {
		d := newResolver(t)
		frame := toResolver(payload[:min(len(payload), 1400)])
		verdict, out := d.run(t, frame)
		if verdict != redirected {
			wantPassed(t, d, frame)
			return
		}
		var reply dns.Msg
		must(t, reply.Unpack(out[dnsAt:]))
		want := fromResolver(out[dnsAt:])
		if !bytes.Equal(out, want) || !reply.Response || !strings.EqualFold(reply.Question[0].Name, "db.") {
			t.Fatalf("answered with\n%x\n%s", out, &reply)
		}
	})
}

func BenchmarkLoadDNS(b *testing.B) {
	for b.Loop() {
		d, err := LoadDNS(gateway)
		must(b, err)
		must(b, d.Close())
	}
}
