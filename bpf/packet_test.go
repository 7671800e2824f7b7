package bpf

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Offsets in a frame with no IP options.
const etherTypeAt, ipAt, transportAt = 12, 14, 34

// TCP's flags.
const fin, syn, rst, ack = 0x01, 0x02, 0x04, 0x10

// ICMP's types.
const echoReply, unreachable, echo, timeExceeded, parameterProblem = 0, 3, 8, 11, 12

var be = binary.BigEndian

// packet describes an IPv4 packet. Its lengths and checksums are always
// computed from scratch, so they owe nothing to the programs' arithmetic.
type packet struct {
	from, to   netip.AddrPort // A ping's id is its client's port.
	protocol   uint8
	kind       uint8 // TCP's flags, or ICMP's type.
	tos        uint8
	options    []byte
	payload    []byte
	noChecksum bool
}

func at(addr netip.Addr, port uint16) netip.AddrPort { return netip.AddrPortFrom(addr, port) }

func tcp(from, to netip.AddrPort, flags uint8) packet {
	return packet{from: from, to: to, protocol: unix.IPPROTO_TCP, kind: flags}
}

func udp(from, to netip.AddrPort) packet {
	return packet{from: from, to: to, protocol: unix.IPPROTO_UDP, payload: []byte("an odd length")}
}

func ping(from, to netip.Addr, id uint16) packet {
	return packet{from: at(from, id), to: at(to, 0), protocol: unix.IPPROTO_ICMP, kind: echo, payload: []byte("ping")}
}

func (p packet) String() string {
	return fmt.Sprintf("%s > %s (protocol %d, kind %#x)", p.from, p.to, p.protocol, p.kind)
}

func (p packet) carrying(payload []byte) packet {
	p.payload = payload
	return p
}

func (p packet) flagged(flags uint8) packet {
	p.kind = flags
	return p
}

func (p packet) between(from, to netip.AddrPort) packet {
	p.from, p.to = from, to
	return p
}

// toward returns p with another destination address.
func (p packet) toward(addr netip.Addr) packet { return p.between(p.from, at(addr, p.to.Port())) }

func (p packet) reply() packet {
	switch p.protocol {
	case unix.IPPROTO_TCP:
		p.kind |= ack
	case unix.IPPROTO_ICMP:
		p.kind = echoReply
	}
	return p.between(p.to, p.from)
}

// again returns what the sender of p goes on with.
func (p packet) again() packet {
	if p.protocol == unix.IPPROTO_TCP {
		return p.flagged(ack).carrying([]byte("hello"))
	}
	return p
}

// bounce returns an ICMP error about p. It quotes eight bytes past the IP
// header, less the checksum among them, which nobody reads or translates.
func (p packet) bounce(from netip.Addr, icmpType uint8) packet {
	header := 20 + len(p.options)
	quote := p.frame()[ipAt:][:header+8]
	if field := header + checksumAt[p.protocol]; field < len(quote) {
		clear(quote[field : field+2])
	}
	return packet{from: at(from, 0), to: at(p.from.Addr(), 0), protocol: unix.IPPROTO_ICMP, kind: icmpType, payload: quote}
}

// refusal is the error with which p's receiver turns it down.
func (p packet) refusal() packet { return p.bounce(p.to.Addr(), unreachable) }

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

func be16(n int) []byte { return be.AppendUint16(nil, uint16(n)) }

var checksumAt = map[uint8]int{unix.IPPROTO_ICMP: 2, unix.IPPROTO_UDP: 6, unix.IPPROTO_TCP: 16}

// segment returns what follows the IP header.
func (p packet) segment() []byte {
	ports := slices.Concat(be16(int(p.from.Port())), be16(int(p.to.Port())))
	var segment, pseudo []byte
	switch p.protocol {
	case unix.IPPROTO_TCP:
		segment = slices.Concat(ports, []byte{1, 2, 3, 4, 5, 6, 7, 8, 0x50, p.kind, 0x20, 0, 0, 0, 0, 0}, p.payload)
	case unix.IPPROTO_UDP:
		segment = slices.Concat(ports, be16(8+len(p.payload)), be16(0), p.payload)
	case unix.IPPROTO_ICMP:
		segment = slices.Concat([]byte{p.kind, 0, 0, 0}, be16(int(p.from.Port()|p.to.Port())), be16(1), p.payload)
	default:
		return p.payload
	}
	if p.protocol != unix.IPPROTO_ICMP {
		pseudo = slices.Concat(p.from.Addr().AsSlice(), p.to.Addr().AsSlice(), be16(int(p.protocol)), be16(len(segment)))
	}
	sum := checksum(pseudo, segment)
	if sum == 0 && p.protocol == unix.IPPROTO_UDP {
		sum = 0xffff
	}
	if !p.noChecksum {
		be.PutUint16(segment[checksumAt[p.protocol]:], sum)
	}
	return segment
}

// macOf returns the MAC address that leads to addr on the bridge.
func macOf(addr netip.Addr) []byte {
	switch {
	case addr.IsMulticast() || addr == broadcast || addr == everyone:
		return slices.Repeat([]byte{0xff}, 6)
	case !subnet.Contains(addr):
		addr = gateway
	}
	return append([]byte{2, 'y'}, addr.AsSlice()...)
}

func ethernet(from, to netip.Addr, etherType int, payload ...[]byte) []byte {
	return slices.Concat(macOf(to), macOf(from), be16(etherType), slices.Concat(payload...))
}

// piece returns a frame that carries data from the given offset of p's segment.
func (p packet) piece(offset int, data []byte, more bool) []byte {
	size, fragment := 20+len(p.options), offset/8
	if more {
		fragment |= 0x2000
	}
	ip := slices.Concat([]byte{0x40 | byte(size/4), p.tos}, be16(size+len(data)), be16(0x1234), be16(fragment),
		[]byte{64, p.protocol, 0, 0}, p.from.Addr().AsSlice(), p.to.Addr().AsSlice(), p.options)
	be.PutUint16(ip[10:], checksum(ip))
	return ethernet(p.from.Addr(), p.to.Addr(), unix.ETH_P_IP, ip, data)
}

func (p packet) frame() []byte { return p.piece(0, p.segment(), false) }

// fragments gives p a longer payload, and cuts it in three.
func (p packet) fragments() [][]byte {
	segment := p.carrying(slices.Repeat([]byte("payload"), 8)).segment()
	return [][]byte{p.piece(0, segment[:24], true), p.piece(24, segment[24:48], true), p.piece(48, segment[48:], false)}
}

func arp(from, about netip.Addr) []byte {
	return ethernet(from, everyone, unix.ETH_P_ARP, []byte{0, 1, 8, 0, 6, 4, 0, 1},
		macOf(from), from.AsSlice(), make([]byte, 6), about.AsSlice())
}

// patched returns a copy of frame with other bytes at offset.
func patched(frame []byte, offset int, with ...byte) []byte {
	frame = slices.Clone(frame)
	copy(frame[offset:], with)
	return frame
}

func tagged(frame []byte, etherType, vlan int) []byte {
	return slices.Concat(frame[:etherTypeAt], be16(etherType), be16(vlan), frame[etherTypeAt:])
}
