package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// PortMap is the part of a [Network] that maps published ports on the uplink.
type PortMap struct{ n *Network }

// PortMap returns nil if n is confined.
func (n *Network) PortMap() *PortMap {
	if n.programs[netProgPortMap] == nil {
		return nil
	}
	return &PortMap{n}
}

// Programs returns the XDP program, and the filter that must be attached to
// the same link before it.
func (p *PortMap) Programs() (xdp *ebpf.Program, replies Filter) {
	const last = 0xfff0 // Others see a reply as the stack sent it.
	return p.n.programs[netProgPortMap], p.n.filter(netProgPortMapReply, last, true)
}

func socketOf(at netip.AddrPort, udp bool) netSocket {
	s := netSocket{Port: halfWord(at.Port()), Protocol: unix.IPPROTO_TCP}
	if udp {
		s.Protocol = unix.IPPROTO_UDP
	}
	if at.Addr().IsValid() {
		s.Addr = word(at.Addr())
	}
	return s
}

// Set is [PortMap.Balance] with one target.
func (p *PortMap) Set(host netip.AddrPort, udp bool, target netip.AddrPort) error {
	return p.Balance(host, udp, []netip.AddrPort{target}, nil)
}

// Balance spreads the new clients of a host's port over targets, and with none
// drops their packets. Draining targets keep the flows that they have. With no
// address, host stands for all of the uplink's.
func (p *PortMap) Balance(host netip.AddrPort, udp bool, targets, draining []netip.AddrPort) error {
	all := slices.Concat(targets, draining)
	value := netTargets{Eligible: uint16(len(targets)), Total: uint16(len(all))}
	if len(all) > len(value.Addrs) {
		return fmt.Errorf("port %d has %d targets, and the most is %d; stop some", host.Port(), len(all), len(value.Addrs))
	}
	for i, target := range all {
		value.Addrs[i], value.Ports[i] = word(target.Addr()), halfWord(target.Port())
	}
	if err := put(p.n.maps[netMapPorts], socketOf(host, udp), value, "ports", "publish fewer"); err != nil {
		return fmt.Errorf("map port %d: %w", host.Port(), err)
	}
	return nil
}

// Delete undoes Set and Balance. TCP connections go on.
func (p *PortMap) Delete(host netip.AddrPort, udp bool) error {
	if err := remove(p.n.maps[netMapPorts], socketOf(host, udp)); err != nil {
		return fmt.Errorf("unmap port %d: %w", host.Port(), err)
	}
	return nil
}

// SetAddrs replaces the list of the uplink's addresses.
func (p *PortMap) SetAddrs(addrs []netip.Addr) error {
	m := p.n.maps[netMapUplinkAddrs]
	old, err := entries[uint32, uint8](m)
	for key := range old {
		if !slices.Contains(addrs, addrOf(key)) {
			err = errors.Join(err, remove(m, key))
		}
	}
	for _, addr := range addrs {
		if err == nil {
			err = put(m, word(addr), uint8(1), "addresses", "give the uplink fewer")
		}
	}
	if err != nil {
		return fmt.Errorf("list the uplink's addresses: %w", err)
	}
	return nil
}
