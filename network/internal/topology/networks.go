package topology

import (
	"slices"
	"strconv"

	"yoq/network/internal/dataplane"
)

// Membership puts a member on a network. It has at most one for each.
type Membership struct {
	Name               string
	Isolated, Internal bool
	// Reserved are names that the network's members get from no other place.
	Reserved []string
}

func (m *Member) isolated() bool {
	return slices.ContainsFunc(m.Networks, func(on Membership) bool { return on.Isolated })
}

func (m *Member) internal() bool {
	return len(m.Networks) > 0 && !slices.ContainsFunc(m.Networks, func(on Membership) bool { return !on.Internal })
}

// A network lasts while a view has it.
type network struct {
	id     uint32
	name   string
	views  map[*view]bool
	claims map[string]int // How many times each name is reserved, or is a backend's service.
}

// A view is shared by the members that have the same networks in the same order.
type view struct {
	id               dataplane.View
	networks         []*network
	members, serving int // With and without the withdrawn.
}

func viewKey(m *Member) string {
	var key []byte
	for _, on := range m.Networks {
		key = strconv.AppendQuote(key, on.Name)
	}
	return string(key)
}

func (t *Topology) newID() uint32 {
	t.lastID++
	return t.lastID
}

func (t *Topology) newView(m *Member) *view {
	v := &view{id: dataplane.View(t.newID())}
	for _, on := range m.Networks {
		n := t.networks[on.Name]
		if n == nil {
			n = &network{id: t.newID(), name: on.Name, views: map[*view]bool{}, claims: map[string]int{}}
			t.networks[on.Name] = n
		}
		n.views[v] = true
		v.networks = append(v.networks, n)
	}
	t.views[viewKey(m)] = v
	return v
}

func (t *Topology) join(d dirt, m *Member) {
	if len(m.Networks) == 0 {
		return
	}
	v := t.views[viewKey(m)]
	if v == nil {
		v = t.newView(m)
	}
	// If all its members are withdrawn, that may be because it found no room.
	if v.serving == 0 {
		d.touchView(v)
	}
	v.members++
	if !m.Withdrawn {
		v.serving++
		t.claim(d, m, +1)
	}
}

func (t *Topology) leave(d dirt, m *Member) {
	if len(m.Networks) == 0 {
		return
	}
	v := t.views[viewKey(m)]
	v.members--
	if !m.Withdrawn {
		v.serving--
		t.claim(d, m, -1)
	}
	if v.members > 0 {
		return
	}
	d.touchView(v)
	delete(t.views, viewKey(m))
	for _, n := range v.networks {
		delete(n.views, v)
		if len(n.views) == 0 {
			delete(t.networks, n.name)
		}
	}
}

// claim adds delta to the claims of m's scoped and reserved names.
func (t *Topology) claim(d dirt, m *Member, delta int) {
	add := func(n *network, name string) {
		was := n.claims[name]
		n.claims[name] += delta
		if was+delta == 0 {
			delete(n.claims, name)
		}
		if was == 0 || was+delta == 0 {
			d.touchScoped(n, name)
		}
	}
	for _, on := range m.Networks {
		for _, name := range on.Reserved {
			add(t.networks[on.Name], name)
		}
	}
	for _, s := range m.Services {
		if s.Network != "" {
			add(t.networks[s.Network], s.Name)
		}
	}
}
