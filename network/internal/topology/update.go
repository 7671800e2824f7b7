package topology

import (
	"net/netip"
	"slices"

	"yoq/network/internal/dataplane"
)

// dirt is what a change may have affected.
type dirt struct {
	endpoints, services map[netip.Addr]bool
	names               map[string]bool
}

func newDirt() dirt { return dirt{map[netip.Addr]bool{}, map[netip.Addr]bool{}, map[string]bool{}} }

func (d dirt) touch(m *Member) {
	d.endpoints[m.Addr] = true
	for _, name := range m.Names {
		d.names[name] = true
	}
	for _, s := range m.Services {
		d.services[s.Addr], d.names[s.Name] = true, true
	}
}

// touchTargets marks whoever has a rule for one of targets.
func (d dirt) touchTargets(t *Topology, targets []string) {
	for _, target := range targets {
		for _, addr := range t.targeting[target] {
			d.endpoints[addr] = true
		}
	}
}

func (t *Topology) describe(d dirt) Update {
	u := Update{
		Change: dataplane.Change{Endpoints: map[netip.Addr]*dataplane.Endpoint{}, Services: map[netip.Addr]*dataplane.Service{}},
		Names:  map[string]netip.Addr{},
	}
	for addr := range d.endpoints {
		u.Endpoints[addr] = nil
		if m := t.members[addr]; m != nil {
			u.Endpoints[addr] = &dataplane.Endpoint{Rules: t.compile(m), Collective: m.Collective}
		}
	}
	for vip := range d.services {
		u.Services[vip] = t.service(vip)
	}
	for name := range d.names {
		u.Names[name] = t.resolve(name)
	}
	return u
}

// service is empty, not nil, while a withdrawn member has it. Its clients then
// wait for the next backend, rather than go out by the default route.
func (t *Topology) service(vip netip.Addr) *dataplane.Service {
	if len(t.backends[vip]) == 0 {
		return nil
	}
	s := new(dataplane.Service)
	for _, addr := range t.backends[vip] {
		switch m := t.members[addr]; {
		case m.Withdrawn:
		case m.Draining:
			s.Draining = append(s.Draining, addr)
		default:
			s.Backends = append(s.Backends, addr)
		}
	}
	return s
}

// resolve prefers a service to a container, and of containers the latest to
// take the name.
func (t *Topology) resolve(name string) netip.Addr {
	serving := func(addr netip.Addr) bool { return !t.members[addr].Withdrawn }
	if vip := t.vips[name]; slices.ContainsFunc(t.backends[vip], serving) {
		return vip
	}
	for _, addr := range slices.Backward(t.titled[name]) {
		if serving(addr) && slices.Contains(t.members[addr].Names, name) {
			return addr
		}
	}
	if slices.Contains(hostNames, name) {
		return dataplane.Gateway(t.subnet)
	}
	return netip.Addr{}
}
