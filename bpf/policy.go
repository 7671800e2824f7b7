package bpf

import (
	"fmt"
	"net/netip"
)

func ruleKey(client netip.Addr, servers netip.Prefix) netRuleKey {
	return netRuleKey{PrefixLen: uint32(32 + servers.Bits()), Client: word(client), Server: word(servers.Masked().Addr())}
}

// SetRule allows or denies the flows from client to servers. The longest
// prefix decides, and with none a flow is allowed.
func (n *Network) SetRule(client netip.Addr, servers netip.Prefix, allow bool) error {
	var verdict uint32
	if allow {
		verdict = 1
	}
	if err := put(n.maps[netMapRules], ruleKey(client, servers), verdict, "rules", "remove some policies"); err != nil {
		return fmt.Errorf("add a rule from %s to %s: %w", client, servers, err)
	}
	return nil
}

// DeleteRule undoes [Network.SetRule].
func (n *Network) DeleteRule(client netip.Addr, servers netip.Prefix) error {
	if err := remove(n.maps[netMapRules], ruleKey(client, servers)); err != nil {
		return fmt.Errorf("delete the rule from %s to %s: %w", client, servers, err)
	}
	return nil
}

// SetNetworks says, in one step, which networks the container at addr is on.
// If it is isolated, nothing passes between it and a container with which it
// shares none, and it is sent no container's broadcast or multicast.
func (n *Network) SetNetworks(addr netip.Addr, networks []uint32, isolated bool) (err error) {
	m := netMembership{Count: uint16(len(networks))}
	if isolated {
		m.Isolated = 1
	}
	switch {
	case copy(m.Networks[:], networks) < len(networks):
		err = fmt.Errorf("%d are too many; give at most %d", len(networks), len(m.Networks))
	case m == netMembership{}:
		err = remove(n.maps[netMapMemberships], word(addr))
	default:
		err = put(n.maps[netMapMemberships], word(addr), m, "containers", "remove some")
	}
	if err != nil {
		return fmt.Errorf("set the networks of %s: %w", addr, err)
	}
	return nil
}

// Flows describes the table of tracked flows.
type Flows struct {
	Live, Max int
	Refused   uint64 // How many have found it full.
}

// Sweep frees the flows that have expired, unless that was done within the
// last second. The programs do so themselves only when the table is full.
func (n *Network) Sweep() (Flows, error) {
	const shortestFrame = 34
	var census netCensus
	err := runOnce(n.programs[netProgPolicySweep], make([]byte, shortestFrame))
	if err == nil {
		err = n.maps[netMapCensus].Lookup(uint32(0), &census)
	}
	if err != nil {
		return Flows{}, fmt.Errorf("sweep flows: %w", err)
	}
	return Flows{int(census.Live), int(n.maps[netMapFlows].MaxEntries() / 2), census.Refused}, nil
}
