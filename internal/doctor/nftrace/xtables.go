package nftrace

import (
	"encoding/binary"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
)

// matches evaluates one of iptables' matches, which iptables-nft wraps whole.
func matches(m *expr.Match, p Packet) bool {
	switch info := m.Info.(type) {
	case *xt.Comment:
		return true
	case *xt.Udp:
		return inPorts(p.From.Port(), info.SrcPorts) != (info.InvFlags&xt.UdpInvSrcPorts != 0) &&
			inPorts(p.To.Port(), info.DstPorts) != (info.InvFlags&xt.UdpInvDestPorts != 0)
	case *xt.Tcp:
		return inPorts(p.From.Port(), info.SrcPorts) != (info.InvFlags&xt.TcpInvSrcPorts != 0) &&
			inPorts(p.To.Port(), info.DstPorts) != (info.InvFlags&xt.TcpInvDestPorts != 0) &&
			(p.tcpFlags()&info.FlagsMask == info.FlagsCmp) != (info.InvFlags&xt.TcpInvFlags != 0)
	case *xt.ConntrackMtinfo3:
		const byState, asAlias = uint16(xt.ConntrackState), uint16(xt.ConntrackStateAlias) // The alias is "-m state".
		return info.MatchFlags&^asAlias == byState && (uint32(info.StateMask)&p.state() != 0) != (info.InvertFlags&byState != 0)
	case *xt.AddrTypeV1:
		const invertDestination = 2 // XT_ADDRTYPE_INVERT_DEST
		return info.Source == 0 && (info.Dest&(1<<p.destinationType()) != 0) != (info.Flags&invertDestination != 0)
	case *xt.Unknown:
		return m.Name == "limit" || m.Name == "multiport" && matchesMultiport(*info, p)
	}
	return false
}

func inPorts(port uint16, ports [2]uint16) bool { return ports[0] <= port && port <= ports[1] }

func matchesMultiport(raw []byte, p Packet) bool {
	const source, destination = 0, 1 // Any other direction means either.
	var info struct {                // struct xt_multiport_v1
		Direction, Count uint8
		Ports            [15]uint16
		StartsRange      [15]bool
		Invert           bool
	}
	if _, err := binary.Decode(raw, binary.NativeEndian, &info); err != nil {
		return false
	}
	ports := info.Ports[:min(int(info.Count), len(info.Ports))]
	for i, port := range ports {
		span := [2]uint16{port, port}
		if info.StartsRange[i] && i+1 < len(ports) {
			span[1] = ports[i+1]
		}
		if info.Direction != destination && inPorts(p.From.Port(), span) || info.Direction != source && inPorts(p.To.Port(), span) {
			return !info.Invert
		}
	}
	return info.Invert
}
