package bpf

import (
	"bytes"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// busyHost has a service, a published port, a flow through each, and a rule.
func busyHost(t testing.TB) *host {
	h := newHost(t)
	h.serve(vip, db)
	h.publish()
	h.deny(web, only(cache))
	for _, p := range openers(at(web, 40000), at(vip, 8080)) {
		h.converses(p, p.toward(db))
	}
	for _, p := range openers(visitor, published)[:2] {
		h.visits(p, target)
	}
	return h
}

func openers(from, to netip.AddrPort) []packet {
	return []packet{tcp(from, to, syn), udp(from, to), ping(from.Addr(), to.Addr(), from.Port())}
}

// samples returns a packet of each kind, with nothing after the headers that are read.
func samples(from, to netip.AddrPort) (packets []packet) {
	for _, p := range openers(from, to) {
		packets = append(packets, p.carrying(nil), p.reply().refusal())
	}
	return packets
}

// rejects checks every program with a frame that spoil makes of a packet that it would act on.
func (h *host) rejects(spoil func(from, to netip.AddrPort) [][]byte) {
	h.t.Helper()
	flows := h.flows()
	for _, frame := range spoil(at(web, 40000), at(vip, 8080)) {
		h.dropsFrame(web, frame, asMalformed)
		h.want(runFilters(h.t, webIndex, frame, h.CollectiveFilter()), passed, frame)
	}
	for _, frame := range spoil(at(web, 40000), at(gateway, 53)) {
		h.want(runFilters(h.t, bridgeIndex, frame, h.DNSFilter()), passed, frame)
	}
	for _, frame := range spoil(visitor, target) {
		h.want(h.receive(web, frame), passed, frame)
	}
	for _, frame := range spoil(visitor, published) {
		h.want(h.arrive(frame), passed, frame)
	}
	for _, frame := range spoil(target, visitor) {
		h.want(h.leave(frame), passed, frame)
	}
	if !maps.Equal(h.flows(), flows) {
		h.t.Fatalf("the flows have changed")
	}
}

func TestMalformedPackets(t *testing.T) {
	const quoteAt = transportAt + 8
	busyHost(t).rejects(func(from, to netip.AddrPort) (frames [][]byte) {
		for _, p := range samples(from, to) {
			frames = append(frames,
				patched(p.frame(), ipAt, 0x65),         // Version.
				patched(p.frame(), ipAt, 0x44),         // A header shorter than any.
				patched(p.frame(), ipAt, 0x4f),         // A header longer than the packet.
				patched(p.frame(), ipAt+2, 0, 0),       // No length.
				patched(p.frame(), ipAt+2, 0xff, 0xff), // A packet longer than the frame.
				p.piece(0, nil, true),
			)
		}
		p := tcp(from, to, syn)
		bounce := p.reply().refusal().frame()
		return append(frames,
			p.piece(0, p.segment()[:8], true), // The flags come in another fragment.
			p.piece(8, p.segment()[8:], false),
			p.piece(16, p.segment()[16:], false),
			patched(bounce, quoteAt, 0x44),
			patched(bounce, quoteAt, 0x46),
			patched(bounce, quoteAt+12, cache.AsSlice()...), // The quote is not from whom the error is for.
		)
	})
}

func TestTruncatedPackets(t *testing.T) {
	busyHost(t).rejects(func(from, to netip.AddrPort) (frames [][]byte) {
		for _, p := range samples(from, to) {
			segment := p.segment()
			for size := range segment {
				short := p.piece(0, segment[:size], false)
				// The frame is short; the packet is; the rest of it is there as padding.
				frames = append(frames, p.frame()[:transportAt+size], short, append(short, segment[size:]...))
			}
		}
		return frames
	})
}

// Newer kernels refuse to test a tc program with less than an IP header, so
// there only port_map is checked.
func TestTruncatedIPHeader(t *testing.T) {
	h := busyHost(t)
	for size := ipAt + 1; size < transportAt; size++ {
		frame := udp(visitor, published).frame()[:size]
		h.want(h.arrive(frame), passed, frame)

		frame = udp(at(web, 40000), at(vip, 8080)).frame()[:size]
		if _, err := h.programs[netProgMetrics].Run(&ebpf.RunOptions{Data: frame}); errors.Is(err, unix.EINVAL) {
			continue
		}
		h.dropsFrame(web, frame, asMalformed)
		h.want(h.receive(web, frame), passed, frame)
		h.want(h.leave(frame), passed, frame)
		h.want(runFilters(t, webIndex, frame, h.CollectiveFilter(), h.DNSFilter()), passed, frame)
	}
}

// sums returns what the IP header's and the transport's checksums are off by.
func sums(frame []byte) (ip, transport uint16) {
	header := frame[ipAt:][:frame[ipAt]&0xf*4]
	segment := frame[ipAt+len(header) : ipAt+int(be.Uint16(header[2:]))]
	switch protocol := header[9]; {
	case be.Uint16(header[6:])&0x1fff != 0: // Only the first fragment has the checksum.
	case protocol == unix.IPPROTO_ICMP:
		transport = checksum(segment)
	case protocol == unix.IPPROTO_TCP, protocol == unix.IPPROTO_UDP && be.Uint16(segment[6:]) != 0:
		transport = checksum(header[12:20], segment)
	}
	return checksum(header) % 0xffff, transport % 0xffff
}

// FuzzFrame checks that web gets nothing past its rule or under another's
// name, and that no program mends or breaks a checksum.
func FuzzFrame(f *testing.F) {
	for _, ends := range [][2]netip.AddrPort{
		{at(web, 40000), at(vip, 8080)}, {at(web, 40000), at(cache, 80)}, {visitor, published}, {target, visitor},
	} {
		for _, p := range samples(ends[0], ends[1]) {
			f.Add(p.frame(), p.fragments()[1])
		}
	}
	f.Add(arp(web, db), udp(at(web, 40000), at(vip, 8080)).fragments()[0])
	f.Fuzz(func(t *testing.T, first, second []byte) {
		h := busyHost(t)
		for _, frame := range [][]byte{first, second} {
			// BPF_PROG_RUN wants room for an IPv6 header, and no more than a page.
			frame = slices.Concat(frame[:min(len(frame), 1514)], make([]byte, max(0, 60-len(frame))))
			sent := runFilters(t, webIndex, frame, append(h.hook(false), h.CollectiveFilter())...)
			if sent.verdict != dropped && be.Uint16(frame[etherTypeAt:]) != unix.ETH_P_ARP {
				if !bytes.Equal(frame[6:ipAt], ethernet(web, db, unix.ETH_P_IP)[6:]) || !bytes.HasPrefix(frame[ipAt+12:], web.AsSlice()) ||
					bytes.HasPrefix(sent.frame, macOf(cache)) || bytes.HasPrefix(sent.frame[ipAt+16:], cache.AsSlice()) {
					t.Fatalf("%x\nwas %s as\n%x", frame, sent.verdict, sent.frame)
				}
			}
			for _, out := range []outcome{sent, h.receive(db, frame), h.arrive(frame), h.leave(frame)} {
				if out.verdict == dropped || bytes.Equal(out.frame, frame) {
					continue
				}
				ip, transport := sums(frame)
				if newIP, newTransport := sums(out.frame); newIP != ip || newTransport != transport {
					t.Fatalf("%x\nbecame, with other checksum errors,\n%x", frame, out.frame)
				}
			}
		}
	})
}
