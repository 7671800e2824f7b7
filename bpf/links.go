package bpf

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
)

// SetLink says that the veth with index ifindex leads to the container at addr.
// A veth with filters passes nothing until then. Its counters are kept if it
// was known already.
func (n *Network) SetLink(addr netip.Addr, ifindex int) error {
	index, links := uint32(ifindex), n.maps[netMapLinks]
	var known netLink
	err := links.Lookup(&index, &known)
	if errors.Is(err, ebpf.ErrKeyNotExist) || err == nil && known.Addr != word(addr) {
		err = put(links, index, netLink{Addr: word(addr)}, "links", "start containers less often")
	}
	if err == nil {
		err = put(n.maps[netMapEndpoints], word(addr), index, "addresses", "start containers less often")
	}
	if err != nil {
		return fmt.Errorf("add the link of %s: %w", addr, err)
	}
	return nil
}

// Forget deletes the links, and the pairs, of the addresses that are gone.
func (n *Network) Forget(gone func(netip.Addr) bool) error {
	links, linksErr := entries[uint32, netLink](n.maps[netMapLinks])
	pairs, pairsErr := entries[netPair, netPairTraffic](n.maps[netMapPairs])
	err := errors.Join(linksErr, pairsErr)
	for index, link := range links {
		if gone(addrOf(link.Addr)) {
			err = errors.Join(err, remove(n.maps[netMapLinks], index), remove(n.maps[netMapEndpoints], link.Addr))
		}
	}
	for pair := range pairs {
		if gone(addrOf(pair.Client)) || gone(addrOf(pair.Server)) {
			err = errors.Join(err, remove(n.maps[netMapPairs], pair))
		}
	}
	if err != nil {
		return fmt.Errorf("forget containers: %w", err)
	}
	return nil
}
