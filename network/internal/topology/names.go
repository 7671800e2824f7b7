package topology

import (
	"net/netip"
	"slices"

	"yoq/network/internal/dataplane"
)

func (t *Topology) serving(addr netip.Addr) bool { return !t.members[addr].Withdrawn }

// exists reports whether the service at vip has a backend, and visible whether
// it has one that is not hidden.
func (t *Topology) exists(vip netip.Addr) bool {
	return slices.ContainsFunc(t.backends[vip], t.serving)
}

func (t *Topology) visible(vip netip.Addr) bool {
	return slices.ContainsFunc(t.backends[vip], func(addr netip.Addr) bool { return t.serving(addr) && !t.members[addr].Hidden })
}

// resolveGlobal prefers a service to a container, and of containers the latest
// to take the name.
func (t *Topology) resolveGlobal(name string) netip.Addr {
	vip := t.vips[name][""]
	if t.visible(vip) {
		return vip
	}
	for _, addr := range slices.Backward(t.titled[name]) {
		if t.serving(addr) && slices.Contains(t.members[addr].Names, name) {
			return addr
		}
	}
	switch {
	case slices.Contains(hostNames, name):
		return dataplane.Gateway(t.subnet)
	case t.exists(vip):
		return dataplane.Absent()
	}
	return netip.Addr{}
}

// resolveIn takes v's networks in their order. A name that any of them claims
// is looked for nowhere else.
func (t *Topology) resolveIn(v *view, name string) (addr netip.Addr) {
	if v.members == 0 {
		return netip.Addr{}
	}
	for _, n := range v.networks {
		if n.claims[name] == 0 {
			continue
		}
		if vip := t.vips[name][n.name]; t.visible(vip) {
			return vip
		}
		addr = dataplane.Absent()
	}
	return addr
}

// resolveDefault gives a client on no network a scoped name, if only one network
// has it and that one is not isolated.
func (t *Topology) resolveDefault(name string) netip.Addr {
	var only Service
	for network, vip := range t.vips[name] {
		if network == "" || !t.exists(vip) {
			continue
		}
		if only.Network != "" {
			return netip.Addr{}
		}
		only = Service{name, network, vip}
	}
	isolated := func(addr netip.Addr) bool {
		return t.serving(addr) && slices.ContainsFunc(t.members[addr].Networks, func(on Membership) bool {
			return on.Name == only.Network && on.Isolated
		})
	}
	switch {
	case only.Network == "" || slices.ContainsFunc(t.backends[only.Addr], isolated):
		return netip.Addr{}
	case t.visible(only.Addr):
		return only.Addr
	}
	return dataplane.Absent()
}
