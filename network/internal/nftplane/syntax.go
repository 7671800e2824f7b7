package nftplane

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

// A chain is given with its rules.
type chain struct {
	*nftables.Chain
	rules []nft.Exprs
}

func newChain(table *nftables.Table, name string, rules ...nft.Exprs) chain {
	return chain{&nftables.Chain{Table: table, Name: name}, rules}
}

// at makes c a base chain, which accepts what its rules do not drop.
func (c chain) at(kind nftables.ChainType, hook *nftables.ChainHook, priority nftables.ChainPriority) chain {
	c.Type, c.Hooknum, c.Priority = kind, hook, &priority
	return c
}

// A field is something that a rule can read. If the packet is too short to
// have it, the rule does not match.
type field struct {
	size uint32
	load func(register uint32) nft.Exprs
}

const firstRegister = unix.NFT_REG32_00

var (
	inPort   = meta(expr.MetaKeyIIFNAME, unix.IFNAMSIZ)
	outPort  = meta(expr.MetaKeyOIFNAME, unix.IFNAMSIZ)
	protocol = meta(expr.MetaKeyL4PROTO, 1)

	destinationMAC = payload(expr.PayloadBaseLLHeader, 0, 6)
	sourceMAC      = payload(expr.PayloadBaseLLHeader, 6, 6)
	etherType      = payload(expr.PayloadBaseLLHeader, 12, 2) // A VLAN tag's, if there is one.

	source      = payload(expr.PayloadBaseNetworkHeader, nft.Source, 4)
	destination = payload(expr.PayloadBaseNetworkHeader, nft.Destination, 4)

	sourcePort      = payload(expr.PayloadBaseTransportHeader, 0, 2)
	destinationPort = payload(expr.PayloadBaseTransportHeader, 2, 2)

	fromBridge = nft.Link(expr.MetaKeyIIFNAME, dataplane.Bridge)
	toBridge   = nft.Link(expr.MetaKeyOIFNAME, dataplane.Bridge)

	isTCP, isUDP, isICMP = protocol.is(unix.IPPROTO_TCP), protocol.is(unix.IPPROTO_UDP), protocol.is(unix.IPPROTO_ICMP)

	accept = nft.Verdict(expr.VerdictAccept)
	drop   = nft.Verdict(expr.VerdictDrop)
	back   = nft.Verdict(expr.VerdictReturn)

	nativeOrder = binaryutil.NativeEndian
)

func jump(chain string) nft.Exprs {
	return nft.Exprs{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}}
}

func goTo(chain string) nft.Exprs {
	return nft.Exprs{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}}
}

func payload(base expr.PayloadBase, offset, size uint32) field {
	return field{size, func(r uint32) nft.Exprs {
		return nft.Exprs{&expr.Payload{Base: base, Offset: offset, Len: size, DestRegister: r}}
	}}
}

func meta(key expr.MetaKey, size uint32) field {
	return field{size, func(r uint32) nft.Exprs { return nft.Exprs{&expr.Meta{Key: key, Register: r}} }}
}

func tracked(key expr.CtKey, size uint32) field {
	return field{size, func(r uint32) nft.Exprs { return nft.Exprs{&expr.Ct{Key: key, Register: r}} }}
}

func constant(value ...byte) field {
	return field{uint32(len(value)), func(r uint32) nft.Exprs { return nft.Exprs{&expr.Immediate{Register: r, Data: value}} }}
}

func setMeta(key expr.MetaKey, value ...byte) nft.Exprs {
	return append(constant(value...).load(firstRegister), &expr.Meta{Key: key, SourceRegister: true, Register: firstRegister})
}

// bits is f & mask ^ xor.
func (f field) bits(mask, xor []byte) field {
	return field{f.size, func(r uint32) nft.Exprs {
		return append(f.load(r), &expr.Bitwise{SourceRegister: r, DestRegister: r, Len: f.size, Mask: mask, Xor: xor})
	}}
}

func (f field) and(mask ...byte) field { return f.bits(mask, make([]byte, f.size)) }

func (f field) compare(op expr.CmpOp, value ...byte) nft.Exprs {
	return append(f.load(firstRegister), &expr.Cmp{Op: op, Register: firstRegister, Data: value})
}

func (f field) is(value ...byte) nft.Exprs { return f.compare(expr.CmpOpEq, value...) }

func (f field) exists() nft.Exprs { return f.compare(expr.CmpOpGte, make([]byte, f.size)...) }

func (f field) within(prefix netip.Prefix) nft.Exprs {
	if !prefix.IsSingleIP() {
		f = f.and(net.CIDRMask(prefix.Bits(), 32)...)
	}
	return f.is(prefix.Addr().AsSlice()...)
}

// concat loads fields into adjacent registers, from the one given.
func concat(register uint32, fields ...field) (loads nft.Exprs) {
	for _, f := range fields {
		loads = append(loads, f.load(register)...)
		register += (f.size + 3) / 4
	}
	return loads
}

func in(set *nftables.Set, key ...field) nft.Exprs {
	return append(concat(firstRegister, key...), &expr.Lookup{SetName: set.Name, SourceRegister: firstRegister})
}

func notIn(set *nftables.Set, key ...field) nft.Exprs {
	return append(concat(firstRegister, key...), &expr.Lookup{SetName: set.Name, SourceRegister: firstRegister, Invert: true})
}

// member makes the element that [in] finds for fields with these values.
func member(set *nftables.Set, values ...[]byte) element {
	var key []byte
	for _, value := range values {
		key = append(key, value...)
		key = append(key, make([]byte, -len(key)&3)...)
	}
	return element{set: set, key: string(key)}
}

func portName(addr netip.Addr) []byte {
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, dataplane.Veth(addr))
	return name
}

func bigEndian(n uint16) []byte { return binary.BigEndian.AppendUint16(nil, n) }

func hostMask(bits int) []byte { return binary.BigEndian.AppendUint32(nil, ^uint32(0)>>bits) }
