package nftrace

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Link is a network interface. Its index is zero if it does not exist yet.
type Link struct {
	Name  string
	Index int
}

// Packet is an IPv4 packet that has arrived and been routed.
type Packet struct {
	// Out is zero if the packet is for the host itself.
	In, Out  Link
	Protocol uint8 // IPPROTO_TCP or IPPROTO_UDP.
	From, To netip.AddrPort
	// Established is false for the first packet of a connection.
	Established bool
}

// Reply returns the answer to a forwarded packet.
func (p Packet) Reply() Packet {
	return Packet{In: p.Out, Out: p.In, Protocol: p.Protocol, From: p.To, To: p.From, Established: true}
}

func (p Packet) local() bool { return p.Out == Link{} }

func (p Packet) hook() nftables.ChainHook {
	if p.local() {
		return *nftables.ChainHookInput
	}
	return *nftables.ChainHookForward
}

func (p Packet) state() uint32 {
	if p.Established {
		return expr.CtStateBitESTABLISHED
	}
	return expr.CtStateBitNEW
}

// destinationType returns an RTN_ constant.
func (p Packet) destinationType() uint32 {
	if p.local() {
		return unix.RTN_LOCAL
	}
	return unix.RTN_UNICAST
}

func (p Packet) tcpFlags() uint8 {
	const syn, ack = 0x02, 0x10
	if p.Established {
		return ack
	}
	return syn
}

// payload returns part of a header, or nil if that is not known.
func (p Packet) payload(base expr.PayloadBase, offset, length uint32) []byte {
	var header []byte
	switch base {
	case expr.PayloadBaseNetworkHeader:
		header = []byte{0: 0x45, 8: 64, 9: p.Protocol, 11: 0} // Version and length, TTL, protocol, checksum.
		header = append(append(header, p.From.Addr().AsSlice()...), p.To.Addr().AsSlice()...)
	case expr.PayloadBaseTransportHeader:
		header = []byte{13: p.tcpFlags()}
		binary.BigEndian.PutUint16(header, p.From.Port())
		binary.BigEndian.PutUint16(header[2:], p.To.Port())
	}
	if int(offset+length) > len(header) {
		return nil
	}
	return header[offset:][:length]
}

// meta returns what the kernel keeps beside the packet, or nil if that is not known.
func (p Packet) meta(key expr.MetaKey) []byte {
	switch key {
	case expr.MetaKeyIIFNAME:
		return linkName(p.In)
	case expr.MetaKeyOIFNAME:
		return linkName(p.Out)
	case expr.MetaKeyIIF:
		return word(uint32(p.In.Index))
	case expr.MetaKeyOIF:
		return word(uint32(p.Out.Index))
	case expr.MetaKeyPROTOCOL:
		return binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP)
	case expr.MetaKeyNFPROTO:
		return []byte{unix.NFPROTO_IPV4}
	case expr.MetaKeyL4PROTO:
		return []byte{p.Protocol}
	case expr.MetaKeyPKTTYPE:
		return []byte{unix.PACKET_HOST}
	}
	return nil
}

func linkName(l Link) []byte {
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, l.Name)
	return name
}

func word(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }
