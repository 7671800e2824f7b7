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

// Set sends the clients of a host's port to target. With no address, host
// stands for all of the uplink's.
func (p *PortMap) Set(host netip.AddrPort, udp bool, target netip.AddrPort) error {
	if err := put(p.n.maps[netMapPorts], socketOf(host, udp), socketOf(target, udp), "ports", "publish fewer"); err != nil {
		return fmt.Errorf("map port %d: %w", host.Port(), err)
	}
	return nil
}

// Delete undoes Set. TCP connections go on.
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
