package nftrace

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"
)

// multiport matches the destination ports 22 and first to last.
func multiport(first, last uint16) *expr.Match {
	const ports, startsRange = 2, 32
	info := xt.Unknown{0: 1, 1: 3, startsRange + 1: 1, 47: 0}
	for i, port := range []uint16{22, first, last} {
		binary.NativeEndian.PutUint16(info[ports+2*i:], port)
	}
	return &expr.Match{Name: "multiport", Rev: 1, Info: &info}
}

func state(bits uint32) *expr.Match {
	var info xt.ConntrackMtinfo3
	info.MatchFlags, info.StateMask = uint16(xt.ConntrackState|xt.ConntrackStateAlias), uint16(bits)
	return &expr.Match{Name: "conntrack", Rev: 3, Info: &info}
}

func TestRulesMatch(t *testing.T) {
	query := Packet{
		In: Link{Name: "yoq0"}, Protocol: unix.IPPROTO_UDP,
		From: netip.MustParseAddrPort("10.42.0.2:4000"), To: netip.MustParseAddrPort("10.42.0.1:53"),
	}
	source := &expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: 12, Len: 4, DestRegister: 1}
	sourceIn := func(second byte) []expr.Any {
		return []expr.Any{
			source,
			&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Mask: []byte{255, 254, 0, 0}, Xor: make([]byte, 4)},
			&expr.Cmp{Register: 1, Data: []byte{10, second, 0, 0}},
		}
	}
	sourceAndProtocol := func(set string) []expr.Any {
		return []expr.Any{source, &expr.Meta{Key: expr.MetaKeyL4PROTO, Register: unix.NFT_REG32_01}, &expr.Lookup{SourceRegister: 1, SetName: set}}
	}
	tenAnd := func(protocol byte) set {
		return set{true, []nftables.SetElement{{Key: []byte{0: 10, 4: protocol, 7: 0}, KeyEnd: []byte{10, 255, 255, 255, protocol, 0, 0, 0}}}}
	}
	table := Table{sets: map[string]set{"tcp": tenAnd(unix.IPPROTO_TCP), "udp": tenAnd(unix.IPPROTO_UDP)}}

	for name, tc := range map[string]struct {
		exprs []expr.Any
		want  bool
	}{
		"its subnet":          {sourceIn(42), true},
		"another subnet":      {sourceIn(44), false},
		"a link's prefix":     {[]expr.Any{&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1}, &expr.Cmp{Register: 1, Data: []byte("yoq")}}, true},
		"a concatenation":     {sourceAndProtocol("udp"), true},
		"one of its fields":   {sourceAndProtocol("tcp"), false},
		"a range of ports":    {[]expr.Any{multiport(50, 60)}, true},
		"another range":       {[]expr.Any{multiport(54, 60)}, false},
		"its state":           {[]expr.Any{state(expr.CtStateBitNEW)}, true},
		"another state":       {[]expr.Any{state(expr.CtStateBitINVALID)}, false},
		"a local destination": {[]expr.Any{&expr.Match{Name: "addrtype", Info: &xt.AddrTypeV1{Dest: 1 << unix.RTN_LOCAL}}}, true},
		"an unknown match":    {[]expr.Any{&expr.Match{Name: "recent", Info: &xt.Unknown{}}}, false},
		"an unknown load":     {[]expr.Any{&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: []byte{1}}}, false},
	} {
		if got := table.apply(&nftables.Rule{Exprs: append(tc.exprs, &drop)}, query) == drop; got != tc.want {
			t.Errorf("%s: matched is %t, want %t", name, got, tc.want)
		}
	}
}
