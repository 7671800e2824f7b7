package firewall

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// exprs is part of a rule. A match ends with its comparison.
type exprs = []expr.Any

const (
	// Offsets in the IPv4 header.
	source      = 12
	destination = 16

	statusDNAT = 1 << 5 // IPS_DST_NAT

	reg = unix.NFT_REG_1
)

func rule(parts ...exprs) exprs { return slices.Concat(parts...) }

func not(match exprs) exprs {
	last := len(match) - 1
	inverse := *match[last].(*expr.Cmp)
	inverse.Op = expr.CmpOpNeq
	return rule(match[:last], exprs{&inverse})
}

func link(direction expr.MetaKey, name string) exprs {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return exprs{&expr.Meta{Key: direction, Register: reg}, &expr.Cmp{Register: reg, Data: padded}}
}

func address(offset uint32, prefix netip.Prefix) exprs {
	return exprs{
		&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: 4, DestRegister: reg},
		mask(net.CIDRMask(prefix.Bits(), 32)),
		&expr.Cmp{Register: reg, Data: prefix.Addr().AsSlice()},
	}
}

func toLocalAddress() exprs {
	return exprs{
		&expr.Fib{Register: reg, FlagDADDR: true, ResultADDRTYPE: true},
		&expr.Cmp{Register: reg, Data: binary.NativeEndian.AppendUint32(nil, unix.RTN_LOCAL)},
	}
}

// conntrack matches if any of bits is set.
func conntrack(key expr.CtKey, bits uint32) exprs {
	return not(exprs{
		&expr.Ct{Key: key, Register: reg},
		mask(binary.NativeEndian.AppendUint32(nil, bits)),
		&expr.Cmp{Register: reg, Data: make([]byte, 4)},
	})
}

func mask(bits []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: 4, Mask: bits, Xor: make([]byte, 4)}
}

func verdict(kind expr.VerdictKind) exprs { return exprs{&expr.Verdict{Kind: kind}} }

func masquerade() exprs { return exprs{&expr.Masq{}} }

// translateBy looks the packet's fields up in portMap, and sends it to the
// address and port found. A concatenation fills adjacent 32-bit registers.
func translateBy(portMap *nftables.Set, fields ...func(register uint32) expr.Any) exprs {
	const first = unix.NFT_REG32_00
	var key exprs
	for i, load := range fields {
		key = append(key, load(first+uint32(i)))
	}
	return append(key,
		&expr.Lookup{SetName: portMap.Name, SetID: portMap.ID, SourceRegister: first, DestRegister: first, IsDestRegSet: true},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: first, RegProtoMin: first + 1},
	)
}

func loadDestination(register uint32) expr.Any {
	return &expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: destination, Len: 4, DestRegister: register}
}

func loadProtocol(register uint32) expr.Any {
	return &expr.Meta{Key: expr.MetaKeyL4PROTO, Register: register}
}

// loadPort loads the destination port, which TCP and UDP keep in one place.
func loadPort(register uint32) expr.Any {
	return &expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2, DestRegister: register}
}
