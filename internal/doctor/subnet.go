package doctor

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network"
)

func (m machine) containerRange() netip.Prefix { return cmp.Or(m.Subnet, network.Subnet()) }

func (m machine) serviceRange() netip.Prefix {
	return cmp.Or(m.Services, network.DefaultSettings().Services)
}

// uplinkRange is what pasta and slirp4netns take. It cannot be set.
func uplinkRange() netip.Prefix { return netip.MustParsePrefix("10.0.2.0/24") }

// claim is a range that means something to the host.
type claim struct {
	netip.Prefix
	by string
}

type claims []claim

func (cs claims) overlapping(p netip.Prefix) (claim, bool) {
	if i := slices.IndexFunc(cs, func(c claim) bool { return c.Overlaps(p) }); i >= 0 {
		return cs[i], true
	}
	return claim{}, false
}

func (m machine) subnet() finding {
	taken, err := linkClaims()
	if err != nil {
		return unchecked(err, fmt.Sprintf("see that ip route shows nothing in %s or %s", m.containerRange(), m.serviceRange()))
	}
	return m.judgeRanges(append(taken, m.nameServerClaims()...))
}

func (m machine) judgeRanges(taken claims) finding {
	containers, services := m.containerRange(), m.serviceRange()
	avoid := slices.Concat(taken, claims{{Prefix: containers}, {Prefix: services}, {Prefix: uplinkRange()}})

	var problems, remedies []string
	var flags string
	for _, r := range []struct {
		netip.Prefix
		owner, flag string
	}{{containers, "containers'", "--subnet"}, {services, "services'", "--services"}} {
		c, clash := taken.overlapping(r.Prefix)
		if !clash {
			continue
		}
		problems = append(problems, fmt.Sprintf("the %s %s overlaps %s", r.owner, r.Prefix, c.by))
		if free, ok := avoid.freeRange(r.Bits()); ok {
			avoid = append(avoid, claim{Prefix: free})
			flags += fmt.Sprintf(" %s %s", r.flag, free)
		} else {
			remedies = append(remedies, "narrow the host's routes, which leave no private range for yoq network config "+r.flag)
		}
	}
	if c, clash := taken.overlapping(uplinkRange()); clash && m.Rootless {
		problems = append(problems, fmt.Sprintf("the uplink's %s overlaps %s", uplinkRange(), c.by))
		remedies = append(remedies, "give --network host to containers that need a host in "+uplinkRange().String())
	}
	switch { // The command is last, to be copied to the end of the line.
	case problems == nil:
		return pass("nothing on this host overlaps %s or %s", containers, services)
	case flags != "" && m.Network != nil:
		remedies = append(remedies, "stop all containers, then run: yoq network config"+flags)
	case flags != "":
		remedies = append(remedies, "run: yoq network config"+flags)
	}
	return warn(strings.Join(problems, ", and "), strings.Join(remedies, "; "))
}

// spareRanges are the parts of private and shared address space that routers,
// clouds and other runtimes take least often.
var spareRanges = []string{"10.44.0.0/14", "10.48.0.0/12", "10.160.0.0/11", "172.24.0.0/14", "192.168.128.0/17", "100.80.0.0/12"}

// freeRange finds a range that overlaps no claim: one of that many bits, or
// else the largest there is, down to a /24.
func (cs claims) freeRange(bits int) (netip.Prefix, bool) {
	for last := max(bits, 24); bits <= last; bits++ {
		for _, spare := range spareRanges {
			pool := netip.MustParsePrefix(spare)
			for p := netip.PrefixFrom(pool.Addr(), bits); bits >= pool.Bits() && pool.Contains(p.Addr()); p = following(p) {
				if _, clash := cs.overlapping(p); !clash {
					return p, true
				}
			}
		}
	}
	return netip.Prefix{}, false
}

// following returns the next range of p's size.
func following(p netip.Prefix) netip.Prefix {
	addr := p.Addr().As4()
	binary.BigEndian.PutUint32(addr[:], binary.BigEndian.Uint32(addr[:])+1<<(32-p.Bits()))
	return netip.PrefixFrom(netip.AddrFrom4(addr), p.Bits())
}

// linkClaims lists the host's addresses, and then its routes in every table.
func linkClaims() (claims, error) {
	links, linksErr := netlink.LinkList()
	addrs, addrsErr := netlink.AddrList(nil, netlink.FAMILY_V4)
	routes, routesErr := netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
	for _, err := range []error{linksErr, addrsErr, routesErr} {
		// Containers that come and go interrupt a listing, which still holds what stayed.
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return nil, fmt.Errorf("list addresses and routes: %w", err)
		}
	}
	names := make(map[int]string)
	for _, link := range links {
		names[link.Attrs().Index] = link.Attrs().Name
	}

	var taken claims
	add := func(kind string, ipNet *net.IPNet, index int) {
		// A VPN overrides the default route with its two halves.
		p := prefixOf(ipNet)
		if p.Bits() <= 1 || names[index] == bridge {
			return
		}
		by := fmt.Sprintf("the %s %s", kind, p)
		if name := names[index]; name != "" { // A blackhole has no link.
			by += " on " + name
		}
		taken = append(taken, claim{p, by})
	}
	for _, a := range addrs {
		add("address", a.IPNet, a.LinkIndex)
	}
	for _, r := range routes {
		if len(r.MultiPath) > 0 {
			r.LinkIndex = r.MultiPath[0].LinkIndex
		}
		add("route to", r.Dst, r.LinkIndex)
	}
	return taken, nil
}

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	addr, _ := netip.AddrFromSlice(n.IP)
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(addr.Unmap(), bits)
}

func (m machine) nameServerClaims() claims {
	conf, _ := m.read("etc/resolv.conf") // A missing file lists none.
	var taken claims
	for line := range strings.Lines(conf) {
		fields := strings.Fields(line)
		if len(fields) < 2 || fields[0] != "nameserver" {
			continue
		}
		addr, err := netip.ParseAddr(fields[1])
		// As root the host may use yoq's own resolver.
		own := !m.Rootless && m.Network != nil && addr == m.containerRange().Addr().Next()
		if err == nil && !own {
			taken = append(taken, claim{netip.PrefixFrom(addr, addr.BitLen()), fmt.Sprintf("the name server %s in /etc/resolv.conf", addr)})
		}
	}
	return taken
}
