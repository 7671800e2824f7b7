package bpf

import (
	"fmt"
	"net/netip"
	"slices"
)

// SetService balances the virtual address vip over backends, in one step.
// Draining backends keep their flows and get no new ones.
func (n *Network) SetService(vip netip.Addr, backends, draining []netip.Addr) error {
	var service netService
	all := slices.Concat(backends, draining)
	if len(all) > len(service.Backends) {
		return fmt.Errorf("service %s has %d backends, and the most is %d; split it", vip, len(all), len(service.Backends))
	}
	service.Eligible, service.Total = uint16(len(backends)), uint16(len(all))
	for i, backend := range all {
		service.Backends[i] = word(backend)
	}
	if err := put(n.maps[netMapServices], word(vip), service, "services", "remove some"); err != nil {
		return fmt.Errorf("add service %s: %w", vip, err)
	}
	return nil
}

// DeleteService makes vip an address like any other.
func (n *Network) DeleteService(vip netip.Addr) error {
	if err := remove(n.maps[netMapServices], word(vip)); err != nil {
		return fmt.Errorf("delete service %s: %w", vip, err)
	}
	return nil
}
