// Package topology turns containers, with their names, services and rules,
// into the addresses that a dataplane and a name server work with.
//
// It does no I/O. Each change returns what the kernel must be told, and costs
// in proportion to that.
package topology

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"yoq/network/internal/dataplane"
)

// hostNames stand for the host, in DNS and in rules.
var hostNames = []string{"host.yoq.internal", "host.docker.internal", "host.containers.internal"}

// Member is a container. All names are in lower case. A Member is not changed
// once a [Topology] has it.
type Member struct {
	Owner    string
	Addr     netip.Addr
	Names    []string
	Services []Service
	Networks []Membership
	Rules    []Rule
	Learned  []Learned

	// Draining gets it no new flows from its services, and Hidden keeps their
	// names from resolving on its account.
	Draining, Hidden, Collective bool
	// Walled denies it what is near, unless a rule names just that.
	Walled bool
	// Withdrawn takes it out of DNS and its services. Its link and the rules
	// about it stay, for what it sent just before it ended.
	Withdrawn bool
}

// Service is a name and its virtual address.
type Service struct {
	Name    string
	Network string // One of its member's; if empty, the name is global.
	Addr    netip.Addr
}

// Label is what metrics call m: its first service, or else its first name.
func (m *Member) Label() string {
	switch {
	case len(m.Services) > 0:
		return m.Services[0].Name
	case len(m.Names) > 0:
		return m.Names[0]
	}
	return m.Owner
}

// Titles lists the targets by which a rule can mean m.
func (m *Member) Titles() []string {
	titles := slices.Clone(m.Names)
	for _, s := range m.Services {
		titles = append(titles, s.Name, s.Addr.String())
	}
	return titles
}

func (m *Member) targets() []string {
	targets := make([]string, len(m.Rules))
	for i, rule := range m.Rules {
		targets[i] = rule.Target
	}
	if m.Walled && !slices.Contains(targets, hostNames[0]) {
		targets = append(targets, hostNames[0])
	}
	return targets
}

// Update is what a change means for the kernel.
type Update struct {
	dataplane.Change
	// Names gives each name's address, or [dataplane.Absent]. The zero one
	// deletes the name.
	Names map[dataplane.Name]netip.Addr
	// Views gives each client's own view, or else the global one.
	Views map[netip.Addr]dataplane.View
}

// An index lists the members under each key, the latest last.
type index[K comparable] map[K][]netip.Addr

// move takes addr from the keys was to the keys now. It keeps its place under
// those that are in both.
func (x index[K]) move(addr netip.Addr, was, now []K) {
	wanted := make(map[K]bool, len(now))
	for _, key := range now {
		wanted[key] = true
		if !slices.Contains(x[key], addr) {
			x[key] = append(x[key], addr)
		}
	}
	for _, key := range was {
		if wanted[key] {
			continue
		}
		if x[key] = slices.DeleteFunc(x[key], func(a netip.Addr) bool { return a == addr }); len(x[key]) == 0 {
			delete(x, key)
		}
	}
}

// Topology is the containers of one bridge. It is not safe for concurrent use.
type Topology struct {
	subnet     netip.Prefix
	containers netip.Prefix // The subnet, or in a cluster every host's.
	hostAddrs  []netip.Addr
	members    map[netip.Addr]*Member

	titled    index[string]                    // Who is meant by a target.
	targeting index[string]                    // Who has a rule for it.
	backends  index[netip.Addr]                // By virtual address.
	vips      map[string]map[string]netip.Addr // By name, then network.

	networks map[string]*network
	views    map[string]*view // By [viewKey].
	lastID   uint32           // Of either. None is used twice.
}

// New returns a topology with no members.
func New(subnet, containers netip.Prefix) *Topology {
	return &Topology{
		subnet: subnet, containers: containers, members: map[netip.Addr]*Member{}, vips: map[string]map[string]netip.Addr{},
		networks: map[string]*network{}, views: map[string]*view{}, lastID: uint32(dataplane.DefaultView),
		titled: index[string]{}, targeting: index[string]{}, backends: index[netip.Addr]{},
	}
}

// Member returns who has addr, or nil.
func (t *Topology) Member(addr netip.Addr) *Member { return t.members[addr] }

// Members lists all, by address.
func (t *Topology) Members() []*Member {
	return slices.SortedFunc(maps.Values(t.members), func(a, b *Member) int { return a.Addr.Compare(b.Addr) })
}

// Knows reports whether a name or service is any member's.
func (t *Topology) Knows(title string) bool { return len(t.titled[title]) > 0 }

// Admit refuses a member that would pass a limit of the dataplane.
func (t *Topology) Admit(m *Member) error {
	total := len(t.backends)
	for _, s := range m.Services {
		others := slices.DeleteFunc(slices.Clone(t.backends[s.Addr]), func(addr netip.Addr) bool {
			return addr == m.Addr || t.members[addr].Withdrawn
		})
		if len(others) >= dataplane.MaxBackends {
			return fmt.Errorf("service %s is full at %d backends; stop one, or split the service", s.Name, dataplane.MaxBackends)
		}
		if len(t.backends[s.Addr]) == 0 {
			total++
		}
	}
	if total > dataplane.MaxServices {
		return fmt.Errorf("the table of services is full at %d; stop some containers, or give them fewer aliases", dataplane.MaxServices)
	}
	return nil
}

// Put adds m, in place of whoever has its address.
func (t *Topology) Put(m *Member) Update { return t.replace(map[netip.Addr]*Member{m.Addr: m}) }

// Delete removes the members at addrs.
func (t *Topology) Delete(addrs ...netip.Addr) Update {
	gone := map[netip.Addr]*Member{}
	for _, addr := range addrs {
		gone[addr] = nil
	}
	return t.replace(gone)
}

// SetHost says which addresses lead to the host, besides the gateway.
func (t *Topology) SetHost(addrs []netip.Addr) Update {
	t.hostAddrs = addrs
	d := newDirt()
	d.touchTargets(t, hostNames)
	return t.describe(d)
}

// All describes everything, for a dataplane that knows nothing yet.
func (t *Topology) All() Update {
	d := newDirt()
	for _, m := range t.members {
		d.touch(t, m)
	}
	for _, v := range t.views {
		d.touchView(v)
	}
	for _, name := range hostNames {
		d.touchName(dataplane.GlobalView, name)
	}
	return t.describe(d)
}

func (t *Topology) replace(members map[netip.Addr]*Member) Update {
	d := newDirt()
	for addr, m := range members {
		was, now := t.members[addr], m
		if m != nil {
			t.members[addr] = m
		} else {
			delete(t.members, addr)
			now = &Member{Addr: addr}
		}
		if was == nil {
			was = &Member{Addr: addr}
		}
		wasTitles, nowTitles := was.Titles(), now.Titles()
		t.titled.move(addr, wasTitles, nowTitles)
		t.targeting.move(addr, was.targets(), now.targets())
		t.moveServices(addr, was.Services, now.Services)

		// In this order, so that what it keeps is not made anew.
		t.join(d, now)
		d.touch(t, was)
		d.touch(t, now)
		t.leave(d, was)
		if !slices.Equal(wasTitles, nowTitles) {
			d.touchTargets(t, wasTitles)
			d.touchTargets(t, nowTitles)
		}
	}
	return t.describe(d)
}

func (t *Topology) moveServices(addr netip.Addr, was, now []Service) {
	vips := func(services []Service) (addrs []netip.Addr) {
		for _, s := range services {
			addrs = append(addrs, s.Addr)
		}
		return addrs
	}
	t.backends.move(addr, vips(was), vips(now))
	for _, s := range was {
		if t.vips[s.Name][s.Network] != s.Addr || len(t.backends[s.Addr]) > 0 {
			continue
		}
		delete(t.vips[s.Name], s.Network)
		if len(t.vips[s.Name]) == 0 {
			delete(t.vips, s.Name)
		}
	}
	for _, s := range now {
		if t.vips[s.Name] == nil {
			t.vips[s.Name] = map[string]netip.Addr{}
		}
		t.vips[s.Name][s.Network] = s.Addr
	}
}
