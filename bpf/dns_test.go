package bpf

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/miekg/dns"
	"pgregory.net/rapid"
)

const (
	tcActUnspec   = 1<<32 - 1
	tcActRedirect = 7

	// Offsets in a frame.
	ipAt, udpAt, dnsAt = 14, 34, 42
)

var (
	gateway = netip.MustParseAddr("10.42.0.1")
	client  = netip.MustParseAddr("10.42.0.9")
	db      = netip.MustParseAddr("10.42.3.4")

	be = binary.BigEndian
)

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

// load returns a program that knows the name "db". It takes root.
func load(t testing.TB) *DNS {
	d, err := LoadDNS(gateway)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	must(t, d.Set("db", db, 5*time.Second))
	return d
}

// run is BPF_PROG_RUN: the real verifier and maps, and no interface.
func (d *DNS) run(t failer, frame []byte) (verdict uint32, out []byte) {
	t.Helper()
	opts := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256)}
	verdict, err := d.Program().Run(&opts)
	must(t, err)
	return verdict, opts.DataOut
}

func checksum(parts ...[]byte) uint16 {
	var sum uint32
	for i, b := range slices.Concat(parts...) {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum&0xffff + sum>>16
	}
	return ^uint16(sum)
}

// udpFrame builds a frame whose MAC addresses end in the IP addresses.
func udpFrame(from, to netip.AddrPort, payload []byte) []byte {
	src, dst := from.Addr().AsSlice(), to.Addr().AsSlice()
	frame := slices.Concat([]byte{2, 0}, dst, []byte{2, 0}, src, []byte{0x08, 0x00},
		[]byte{0x45, 0, 0, 0, 0, 0, 0x40, 0, 64, 17, 0, 0}, src, dst, make([]byte, 8), payload)
	be.PutUint16(frame[ipAt+2:], uint16(len(frame)-ipAt))
	be.PutUint16(frame[ipAt+10:], checksum(frame[ipAt:udpAt]))
	be.PutUint16(frame[udpAt:], from.Port())
	be.PutUint16(frame[udpAt+2:], to.Port())
	be.PutUint16(frame[udpAt+4:], uint16(len(frame)-udpAt))
	sum := checksum(src, dst, []byte{0, 17}, frame[udpAt+4:udpAt+6], frame[udpAt:])
	if sum == 0 {
		sum = 0xffff
	}
	be.PutUint16(frame[udpAt+6:], sum)
	return frame
}

func toResolver(payload []byte) []byte {
	return udpFrame(netip.AddrPortFrom(client, 40000), netip.AddrPortFrom(gateway, 53), payload)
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

// wantReply checks every byte of the frame, both checksums included.
func wantReply(t failer, d *DNS, query *dns.Msg, addr netip.Addr) {
	t.Helper()
	reply := new(dns.Msg).SetReply(query)
	reply.Authoritative, reply.RecursionAvailable, reply.Compress = true, true, true
	if q := query.Question[0]; q.Qtype == dns.TypeA || q.Qtype == dns.TypeANY {
		header := dns.RR_Header{Name: q.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 5}
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: addr.AsSlice()}}
	}
	if opt := query.IsEdns0(); opt != nil {
		reply.SetEdns0(1232, opt.Do())
	}
	want := udpFrame(netip.AddrPortFrom(gateway, 53), netip.AddrPortFrom(client, 40000), pack(t, reply))
	if verdict, got := d.run(t, toResolver(pack(t, query))); verdict != tcActRedirect || !bytes.Equal(got, want) {
		t.Fatalf("query:\n%s\nverdict %d, frame\n%x\nwant %d,\n%x", query, verdict, got, tcActRedirect, want)
	}
}

func wantPassed(t failer, d *DNS, frame []byte) {
	t.Helper()
	if verdict, got := d.run(t, frame); verdict != tcActUnspec || !bytes.Equal(got, frame) {
		t.Fatalf("verdict %d, frame\n%x\nwant it passed on as it was:\n%x", verdict, got, frame)
	}
}

func wantCounts(t failer, d *DNS, wantHits, wantMisses uint64) {
	t.Helper()
	if hits, misses, err := d.Counts(); err != nil || hits != wantHits || misses != wantMisses {
		t.Fatalf("%d hits, %d misses, %v; want %d, %d", hits, misses, err, wantHits, wantMisses)
	}
}

func TestAnswersUntilDeleted(t *testing.T) {
	d := load(t)
	wantReply(t, d, question("db", dns.TypeA), db)
	wantReply(t, d, question("dB", dns.TypeAAAA), db)
	wantPassed(t, d, toResolver(pack(t, question("db.example", dns.TypeA))))
	must(t, d.Delete("DB"))
	must(t, d.Delete("DB"))
	wantPassed(t, d, toResolver(pack(t, question("db", dns.TypeA))))
	wantCounts(t, d, 2, 2)
}

func TestAnswersAnyQueryForAnyName(t *testing.T) {
	d := load(t)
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

func TestLongestName(t *testing.T) {
	d := load(t)
	name := strings.Repeat("a", 63) + "." + strings.Repeat("b", 62)
	must(t, d.Set(name, db, 5*time.Second))
	wantReply(t, d, question(name, dns.TypeA).SetEdns0(512, true), db)
	wantPassed(t, d, toResolver(pack(t, question(name+"b", dns.TypeA))))
}

func TestOnlyLettersAreFolded(t *testing.T) {
	d := load(t)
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
		"other port":       {udpAt + 3, 54, 0},
		"UDP length":       {udpAt + 5, 8, 0},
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
			d := load(t)
			frame := toResolver(pack(t, question("db", dns.TypeA).SetEdns0(512, false)))
			frame[tc.at] = tc.value
			wantPassed(t, d, frame)
			wantCounts(t, d, 0, tc.misses)
		})
	}
}

func TestPassesOnTruncatedQueries(t *testing.T) {
	d := load(t)
	query := pack(t, question("db", dns.TypeA).SetEdns0(512, false))
	whole := toResolver(query)
	for size := range query {
		wantPassed(t, d, toResolver(query[:size]))
		// Padding after the datagram must not be taken for its end.
		wantPassed(t, d, append(toResolver(query[:size]), query[size:]...))
	}
	for size := udpAt; size < len(whole); size++ {
		wantPassed(t, d, whole[:size])
	}
}

func TestFullTableIsAClearError(t *testing.T) {
	d := load(t)
	for i := range d.objects.DnsNames.MaxEntries() - 1 {
		must(t, d.Set(fmt.Sprint("c", i), db, time.Second))
	}
	if err := d.Set("extra", db, time.Second); err == nil || !strings.Contains(err.Error(), "full at 32768 names") {
		t.Errorf("got %v, want the limit named", err)
	}
}

// FuzzIntercept checks that a datagram is either left alone or answered with
// a well-formed reply about the one known name.
func FuzzIntercept(f *testing.F) {
	d := load(f)
	f.Add(pack(f, question("db", dns.TypeA)))
	f.Add(pack(f, question("DB", dns.TypeMX).SetEdns0(512, true)))
	f.Fuzz(func(t *testing.T, payload []byte) {
		frame := toResolver(payload[:min(len(payload), 1400)])
		verdict, out := d.run(t, frame)
		if verdict != tcActRedirect {
			wantPassed(t, d, frame)
			return
		}
		var reply dns.Msg
		must(t, reply.Unpack(out[dnsAt:]))
		want := udpFrame(netip.AddrPortFrom(gateway, 53), netip.AddrPortFrom(client, 40000), out[dnsAt:])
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
