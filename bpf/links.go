package bpf

import (
	"errors"
	"fmt"
	"net/netip"
)

// SetLink says that the veth with index ifindex leads to the container at addr.
// A veth with filters passes nothing until then. The counters of addr are kept,
// also if it had another veth.
func (n *Network) SetLink(addr netip.Addr, ifindex int) error {
	if err := n.setLink(word(addr), uint32(ifindex)); err != nil {
		return fmt.Errorf("add the link of %s: %w", addr, err)
	}
	return nil
}

func (n *Network) setLink(addr, index uint32) error {
	const remedy = "remove some containers"
	links, endpoints := n.maps[netMapLinks], n.maps[netMapEndpoints]
	link, err := get[netLink](links, index)
	if err != nil {
		return err
	}
	if link.Addr != addr {
		if link, err = n.takeLink(addr, index, link.Addr); err != nil {
			return err
		}
		if err := put(links, index, link, "links", remedy); err != nil {
			return err
		}
	}
	return put(endpoints, addr, index, "addresses", remedy)
}

// takeLink frees index from the address that had it, and addr from the index
// that it had. It returns the entry that addr is to go on with.
func (n *Network) takeLink(addr, index, previous uint32) (netLink, error) {
	links, endpoints := n.maps[netMapLinks], n.maps[netMapEndpoints]
	held, err := get[uint32](endpoints, previous)
	if held == index {
		err = remove(endpoints, previous)
	}
	old, oldErr := get[uint32](endpoints, addr)
	link, linkErr := get[netLink](links, old)
	if err := errors.Join(err, oldErr, linkErr); err != nil || link.Addr != addr {
		return netLink{Addr: addr}, err
	}
	return link, remove(links, old)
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
