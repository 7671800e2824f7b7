package topology

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"yoq/network/internal/dataplane"
)

// Rule is about the flows that a member opens. Its target is an address, a
// range, or a name: a container's, a service's, the host's or a domain.
type Rule struct {
	Target string
	Allow  bool
}

// Learned is an address that a member was told for a name.
type Learned struct {
	Name string     `json:"name"`
	Addr netip.Addr `json:"address"`
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

// prefix returns the target if it is an address or a range.
func (r Rule) prefix() (netip.Prefix, bool) {
	if addr, err := netip.ParseAddr(r.Target); err == nil {
		return single(addr), true
	}
	prefix, err := netip.ParsePrefix(r.Target)
	return prefix, err == nil
}

// fit says how closely the target matches name: best if it is the name, less
// if it is "*.domain" and name lies beneath, and 0 if it does not match.
func (r Rule) fit(name string) int {
	if suffix, wild := strings.CutPrefix(r.Target, "*"); wild && strings.HasSuffix(name, suffix) {
		return len(suffix)
	} else if r.Target == name {
		return len(name) + 1
	}
	return 0
}

func (m *Member) hasAllowList() bool {
	return slices.ContainsFunc(m.Rules, func(r Rule) bool { return r.Allow })
}

// domainRule returns m's verdict on a name, if it has one.
func (m *Member) domainRule(name string) (allow, found bool) {
	best := 0
	for _, r := range m.Rules {
		if fit := r.fit(name); fit > best || fit == best && !r.Allow {
			best, allow = fit, r.Allow
		}
	}
	return allow, best > 0
}

// MayResolve reports whether m may ask the world for a name. An allow-list
// stops other names, as a query can carry data out; but any name may lie in an
// allowed range.
func (m *Member) MayResolve(name string) bool {
	if m.internal() {
		return false
	}
	if allow, found := m.domainRule(name); found {
		return allow
	}
	return !m.hasAllowList() || slices.ContainsFunc(m.Rules, func(r Rule) bool {
		_, isRange := r.prefix()
		return r.Allow && isRange
	})
}

// AllowsDomain reports whether m is to reach the addresses that name has.
func (m *Member) AllowsDomain(name string) bool {
	allow, _ := m.domainRule(name)
	return allow
}

// Permits reports whether the rules of the member at client, if there is one,
// let it open a flow to server. Isolation is no part of that.
func (t *Topology) Permits(client, server netip.Addr) bool {
	m := t.members[client]
	if m == nil {
		return true
	}
	return t.verdicts(m).on(single(server))
}

// verdicts say whether to allow the flows to each range.
type verdicts map[netip.Prefix]bool

// on returns the verdict of the longest prefix that has all of target.
func (v verdicts) on(target netip.Prefix) bool {
	allowed, longest := true, -1
	for p, allow := range v {
		if p.Bits() > longest && p.Bits() <= target.Bits() && p.Overlaps(target) {
			allowed, longest = allow, p.Bits()
		}
	}
	return allowed
}

// deny overrides whatever is said of the addresses in a range.
func (v verdicts) deny(all netip.Prefix) {
	maps.DeleteFunc(v, func(p netip.Prefix, _ bool) bool { return p.Bits() > all.Bits() && all.Overlaps(p) })
	v[all] = false
}

func everywhere() netip.Prefix { return netip.PrefixFrom(netip.IPv4Unspecified(), 0) }

// confine denies all but the containers of subnet, whose verdicts stay.
func (v verdicts) confine(subnet netip.Prefix, gateway netip.Addr) {
	v[subnet] = v.on(subnet)
	maps.DeleteFunc(v, func(p netip.Prefix, _ bool) bool { return p.Bits() < subnet.Bits() || !subnet.Overlaps(p) })
	v[everywhere()], v[single(gateway)] = false, false
}

func (t *Topology) compile(m *Member) (rules []dataplane.Rule) {
	v := t.verdicts(m)
	for _, prefix := range slices.SortedFunc(maps.Keys(v), netip.Prefix.Compare) {
		rules = append(rules, dataplane.Rule{To: prefix, Allow: v[prefix]})
	}
	return rules
}

// verdicts resolves m's rules to prefixes. Where two have the same, deny wins.
func (t *Topology) verdicts(m *Member) verdicts {
	if len(m.Rules) == 0 && !m.Walled && !m.isolated() && !m.internal() {
		return nil
	}
	v := verdicts{}
	add := func(to netip.Prefix, allow bool) {
		earlier, present := v[to]
		v[to] = allow && (earlier || !present)
	}
	var denied []netip.Prefix
	for _, r := range m.Rules {
		if prefix, ok := r.prefix(); ok {
			add(prefix, r.Allow)
			if !r.Allow && prefix.Bits() > 0 {
				denied = append(denied, prefix)
			}
		}
		for _, addr := range t.meant(r.Target) {
			add(single(addr), r.Allow)
		}
	}
	if m.Walled {
		for _, near := range t.near() {
			if _, named := v[near]; !named {
				v[near] = false
				denied = append(denied, near)
			}
		}
	}
	// Whoever runs a domain chooses its addresses, so they open no way to a
	// container, or into a range that is denied.
	denied = append(denied, t.containers)
	for _, l := range m.Learned {
		if m.AllowsDomain(l.Name) && !slices.ContainsFunc(denied, func(p netip.Prefix) bool { return p.Contains(l.Addr) }) {
			add(single(l.Addr), true)
		}
	}
	if _, present := v[everywhere()]; !present && m.hasAllowList() {
		v[everywhere()] = false
	}
	if m.internal() {
		v.confine(t.containers, dataplane.Gateway(t.subnet))
	}
	for _, group := range t.groups() {
		v.deny(group)
	}
	return v
}

// near lists the containers, the host, and the range in which clouds hand out credentials.
func (t *Topology) near() []netip.Prefix {
	near := []netip.Prefix{t.containers, netip.PrefixFrom(netip.AddrFrom4([4]byte{169, 254}), 16)}
	for _, addr := range t.meant(hostNames[0]) {
		near = append(near, single(addr))
	}
	return near
}

// meant returns the addresses that a target stands for on this host.
func (t *Topology) meant(target string) []netip.Addr {
	if slices.Contains(hostNames, target) {
		return slices.Concat(t.titled[target], t.hostAddrs, []netip.Addr{dataplane.Gateway(t.subnet)})
	}
	return t.titled[target]
}

// groups lists the multicast and broadcast addresses. They reach every
// container, so a member with any limit may not use them.
func (t *Topology) groups() []netip.Prefix {
	return []netip.Prefix{
		netip.PrefixFrom(netip.AddrFrom4([4]byte{224}), 4),
		single(netip.AddrFrom4([4]byte{255, 255, 255, 255})),
		single(dataplane.LastAddress(t.subnet)),
	}
}
