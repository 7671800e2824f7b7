// Package bpfplane does the dataplane's work with the programs of package bpf.
package bpfplane

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"yoq/bpf"
	"yoq/network/internal/dataplane"
)

// Plane is a [dataplane.Plane]. It takes over from an earlier one link by
// link, in Connect; the two share their flows meanwhile.
type Plane struct {
	programs   *bpf.Network
	links      *netlink.Handle
	gateway    netip.Addr
	containers netip.Prefix
	endpoints  map[netip.Addr]*endpoint
	begun      bool
}

type endpoint struct {
	rules      map[netip.Prefix]bool // Those in the kernel.
	networks   []uint32
	isolated   bool
	collective bool
}

// New takes over programs. links must be a handle in the bridge's namespace.
func New(programs *bpf.Network, links *netlink.Handle, subnet, containers netip.Prefix) *Plane {
	return &Plane{
		programs: programs, links: links, gateway: dataplane.Gateway(subnet), containers: containers,
		endpoints: map[netip.Addr]*endpoint{},
	}
}

// Apply puts rules first, so that a new backend is guarded before it is chosen.
func (p *Plane) Apply(change dataplane.Change) error {
	forget := !p.begun // An earlier Plane's containers may have gone since.
	p.begun = true
	for addr, want := range change.Endpoints {
		if err := p.setEndpoint(addr, cmp.Or(want, &dataplane.Endpoint{})); err != nil {
			return err
		}
		if want == nil {
			delete(p.endpoints, addr)
			forget = true
		}
	}
	for vip, service := range change.Services {
		if err := p.setService(vip, service); err != nil {
			return err
		}
	}
	if !forget {
		return nil
	}
	return p.programs.Forget(func(addr netip.Addr) bool {
		return p.containers.Contains(addr) && addr != p.gateway && p.endpoints[addr] == nil
	})
}

func (p *Plane) setService(vip netip.Addr, service *dataplane.Service) error {
	if service == nil {
		return p.programs.DeleteService(vip)
	}
	return p.programs.SetService(vip, service.Backends, service.Draining)
}

// setEndpoint cannot change several rules at once. It adds the longest prefixes
// first and deletes them last, so each address has its old verdict until it
// has its new one.
func (p *Plane) setEndpoint(addr netip.Addr, want *dataplane.Endpoint) error {
	ep := p.endpoints[addr]
	if ep == nil {
		ep = &endpoint{rules: map[netip.Prefix]bool{}}
		p.endpoints[addr] = ep
	}
	ep.collective = want.Collective
	if ep.isolated != want.Isolated || !slices.Equal(ep.networks, want.Networks) {
		if err := p.programs.SetNetworks(addr, want.Networks, want.Isolated); err != nil {
			return err
		}
		ep.networks, ep.isolated = want.Networks, want.Isolated
	}

	wanted := map[netip.Prefix]bool{}
	longestFirst := func(a, b dataplane.Rule) int { return b.To.Bits() - a.To.Bits() }
	for _, rule := range slices.SortedFunc(slices.Values(want.Rules), longestFirst) {
		wanted[rule.To] = true
		if allow, present := ep.rules[rule.To]; present && allow == rule.Allow {
			continue
		}
		if err := p.programs.SetRule(addr, rule.To, rule.Allow); err != nil {
			return err
		}
		ep.rules[rule.To] = rule.Allow
	}

	var obsolete []netip.Prefix
	for prefix := range ep.rules {
		if !wanted[prefix] {
			obsolete = append(obsolete, prefix)
		}
	}
	slices.SortFunc(obsolete, func(a, b netip.Prefix) int { return a.Bits() - b.Bits() })
	for _, prefix := range obsolete {
		if err := p.programs.DeleteRule(addr, prefix); err != nil {
			return err
		}
		delete(ep.rules, prefix)
	}
	return nil
}

// Connect attaches the filters to veth, each in place of any earlier one.
func (p *Plane) Connect(addr netip.Addr, veth netlink.Link) error {
	if err := p.programs.SetLink(addr, veth.Attrs().Index); err != nil {
		return err
	}
	filters, collective := p.programs.VethFilters(), p.programs.CollectiveFilter()
	ep := p.endpoints[addr]
	marked := ep != nil && ep.collective
	if marked {
		filters = append(filters, collective)
	}
	fresh, err := attach(p.links, veth, filters...)
	if err != nil || fresh || marked {
		return err
	}
	return detach(p.links, veth, collective)
}

// Counters reads the maps.
func (p *Plane) Counters() (dataplane.Counters, error) {
	links, linksErr := p.programs.Traffic()
	pairs, pairsErr := p.programs.Pairs()
	c := dataplane.Counters{Endpoints: map[netip.Addr]dataplane.Traffic{}, Pairs: map[dataplane.Pair]dataplane.PairTraffic{}}
	for _, link := range links {
		sum, known := c.Endpoints[link.Addr] // A container that is plugged in again has had two.
		if !known {
			sum.Drops = map[dataplane.Reason]uint64{}
		}
		sum.Packets += link.Packets
		sum.Bytes += link.Bytes
		sum.Drops[dataplane.Denied] += link.Drops.Policy
		sum.Drops[dataplane.Spoofed] += link.Drops.Spoofed
		sum.Drops[dataplane.Protocol] += link.Drops.Protocol
		sum.Drops[dataplane.Malformed] += link.Drops.Malformed
		sum.Drops[dataplane.NoBackend] += link.Drops.NoBackend
		sum.Drops[dataplane.TableFull] += link.Drops.TableFull
		c.Endpoints[link.Addr] = sum
	}
	for _, pair := range pairs {
		c.Pairs[dataplane.Pair{Client: pair.Client, Server: pair.Server, Port: pair.Port}] = dataplane.PairTraffic{
			Flows: pair.Flows, Packets: pair.Packets, Bytes: pair.Bytes, Denied: pair.Denied, Resets: pair.Resets,
		}
	}
	return c, errors.Join(linksErr, pairsErr)
}

// Remove has nothing to do: filters go with their links, and maps with the filters.
func (p *Plane) Remove() error { return nil }

// Close leaves the attached programs at work.
func (p *Plane) Close() error {
	p.programs.Close()
	return nil
}
