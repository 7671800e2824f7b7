// Package nftexpr spells nftables rules, which the kernel takes as programs
// for a small register machine.
package nftexpr

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Exprs is a rule or part of one. A match ends with its comparison.
type Exprs = []expr.Any

// Offsets in the IPv4 header.
const (
	Source      = 12
	Destination = 16
)

// StatusDNAT is the bit of a flow's status that says its destination is translated.
const StatusDNAT = 1 << 5

// Reg is the register that matches use. It overlaps the first four 32-bit ones.
const Reg = unix.NFT_REG_1

// Rule joins parts.
func Rule(parts ...Exprs) Exprs { return slices.Concat(parts...) }

// Not inverts a test for equality or inequality.
func Not(match Exprs) Exprs {
	last := len(match) - 1
	inverse := *match[last].(*expr.Cmp)
	if inverse.Op == expr.CmpOpEq {
		inverse.Op = expr.CmpOpNeq
	} else {
		inverse.Op = expr.CmpOpEq
	}
	return Rule(match[:last], Exprs{&inverse})
}

// Link matches the name of the link that a packet came by or leaves by.
func Link(direction expr.MetaKey, name string) Exprs {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return Exprs{&expr.Meta{Key: direction, Register: Reg}, &expr.Cmp{Register: Reg, Data: padded}}
}

// Address matches if the [Source] or [Destination] is in prefix.
func Address(offset uint32, prefix netip.Prefix) Exprs {
	return Exprs{
		&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: 4, DestRegister: Reg},
		mask(net.CIDRMask(prefix.Bits(), 32)),
		&expr.Cmp{Register: Reg, Data: prefix.Addr().AsSlice()},
	}
}

// ToLocalAddress matches a packet for any address of the namespace.
func ToLocalAddress() Exprs {
	return Exprs{
		&expr.Fib{Register: Reg, FlagDADDR: true, ResultADDRTYPE: true},
		&expr.Cmp{Register: Reg, Data: binary.NativeEndian.AppendUint32(nil, unix.RTN_LOCAL)},
	}
}

// Conntrack matches if any of bits is set.
func Conntrack(key expr.CtKey, bits uint32) Exprs {
	return Not(Exprs{
		&expr.Ct{Key: key, Register: Reg},
		mask(binary.NativeEndian.AppendUint32(nil, bits)),
		&expr.Cmp{Register: Reg, Data: make([]byte, 4)},
	})
}

func mask(bits []byte) expr.Any {
	return &expr.Bitwise{SourceRegister: Reg, DestRegister: Reg, Len: 4, Mask: bits, Xor: make([]byte, 4)}
}

// Verdict ends a rule.
func Verdict(kind expr.VerdictKind) Exprs { return Exprs{&expr.Verdict{Kind: kind}} }

// Masquerade gives a flow the source address of the link that it leaves by.
func Masquerade() Exprs { return Exprs{&expr.Masq{}} }

// TranslateBy looks the packet's fields up in portMap, and sends it to the
// address and port found. A concatenation fills adjacent 32-bit registers.
func TranslateBy(portMap *nftables.Set, fields ...func(register uint32) expr.Any) Exprs {
	const first = unix.NFT_REG32_00
	var key Exprs
	for i, load := range fields {
		key = append(key, load(first+uint32(i)))
	}
	return append(key,
		&expr.Lookup{SetName: portMap.Name, SetID: portMap.ID, SourceRegister: first, DestRegister: first, IsDestRegSet: true},
		&expr.NAT{Type: expr.NATTypeDestNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: first, RegProtoMin: first + 1},
	)
}

// LoadDestination loads the destination address.
func LoadDestination(register uint32) expr.Any {
	return &expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: Destination, Len: 4, DestRegister: register}
}

// LoadProtocol loads the number of the transport protocol.
func LoadProtocol(register uint32) expr.Any {
	return &expr.Meta{Key: expr.MetaKeyL4PROTO, Register: register}
}

// LoadPort loads the destination port, which TCP and UDP keep in one place.
func LoadPort(register uint32) expr.Any {
	return &expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2, DestRegister: register}
}
