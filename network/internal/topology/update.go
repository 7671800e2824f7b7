package topology

import (
	"net/netip"

	"yoq/network/internal/dataplane"
)

// dirt is what a change may have affected.
type dirt struct {
	endpoints, services map[netip.Addr]bool
	clients             map[netip.Addr]bool // Whose view may have changed.
	names               map[dataplane.Name]bool
	views               map[dataplane.View]*view // Those of names, even if they have gone.
}

func newDirt() dirt {
	return dirt{
		endpoints: map[netip.Addr]bool{}, services: map[netip.Addr]bool{}, clients: map[netip.Addr]bool{},
		names: map[dataplane.Name]bool{}, views: map[dataplane.View]*view{},
	}
}

// touch needs m's networks to exist.
func (d dirt) touch(t *Topology, m *Member) {
	d.endpoints[m.Addr] = true
	if len(m.Networks) > 0 {
		d.clients[m.Addr] = true
	}
	for _, name := range m.Names {
		d.touchName(dataplane.GlobalView, name)
	}
	for _, s := range m.Services {
		d.services[s.Addr] = true
		if s.Network == "" {
			d.touchName(dataplane.GlobalView, s.Name)
			continue
		}
		d.touchName(dataplane.DefaultView, s.Name)
		d.touchScoped(t.networks[s.Network], s.Name)
	}
}

func (d dirt) touchName(in dataplane.View, name string) {
	d.names[dataplane.Name{View: in, Text: name}] = true
}

func (d dirt) touchScoped(n *network, name string) {
	for v := range n.views {
		d.views[v.id] = v
		d.touchName(v.id, name)
	}
}

func (d dirt) touchView(v *view) {
	d.views[v.id] = v
	for _, n := range v.networks {
		for name := range n.claims {
			d.touchName(v.id, name)
		}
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

// Restate describes, as things now stand, all that updates were about. It is
// for a kernel that has taken them only in part.
func (t *Topology) Restate(updates ...Update) Update {
	d := newDirt()
	for _, u := range updates {
		for addr := range u.Endpoints {
			d.endpoints[addr] = true
		}
		for vip := range u.Services {
			d.services[vip] = true
		}
		for addr := range u.Views {
			d.clients[addr] = true
		}
		for name := range u.Names {
			d.names[name] = true
			d.views[name.View] = &view{} // If it has gone, it has no names.
		}
	}
	for _, v := range t.views {
		d.views[v.id] = v
	}
	return t.describe(d)
}

func (t *Topology) describe(d dirt) Update {
	u := Update{
		Change: dataplane.Change{Endpoints: map[netip.Addr]*dataplane.Endpoint{}, Services: map[netip.Addr]*dataplane.Service{}},
		Names:  map[dataplane.Name]netip.Addr{},
		Views:  map[netip.Addr]dataplane.View{},
	}
	for addr := range d.endpoints {
		u.Endpoints[addr] = nil
		if m := t.members[addr]; m != nil {
			u.Endpoints[addr] = t.endpoint(m)
		}
	}
	for addr := range d.clients {
		u.Views[addr] = dataplane.GlobalView
		if m := t.members[addr]; m != nil && len(m.Networks) > 0 {
			u.Views[addr] = t.views[viewKey(m)].id
		}
	}
	for vip := range d.services {
		u.Services[vip] = t.service(vip)
	}
	for name := range d.names {
		switch name.View {
		case dataplane.GlobalView:
			u.Names[name] = t.resolveGlobal(name.Text)
		case dataplane.DefaultView:
			u.Names[name] = t.resolveDefault(name.Text)
		default:
			u.Names[name] = t.resolveIn(d.views[name.View], name.Text)
		}
	}
	return u
}

func (t *Topology) endpoint(m *Member) *dataplane.Endpoint {
	ep := &dataplane.Endpoint{Rules: t.compile(m), Isolated: m.isolated(), Collective: m.Collective}
	for _, on := range m.Networks {
		ep.Networks = append(ep.Networks, t.networks[on.Name].id)
	}
	return ep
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
