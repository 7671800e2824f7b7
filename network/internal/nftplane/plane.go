package nftplane

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/internal/netns"
	"yoq/network/internal/dataplane"
	"yoq/network/internal/nftconn"
)

// Plane is the tables of one network namespace.
type Plane struct {
	subnet, containers netip.Prefix // The second has other hosts' too.

	ns     *os.File
	conn   *nftconn.Conn
	handle *netlink.Handle // For links and tracked flows.

	sets      *sets // Nil until an Apply has taken over.
	endpoints holdings
	services  holdings
	backends  map[netip.Addr][]netip.Addr // Of each service, the draining ones too.
	scope     scope
	triedDSCP bool
}

var _ dataplane.Plane = (*Plane)(nil)

// Open must be called on a thread in the bridge's namespace. An earlier
// Plane's tables stay in force until the first Apply.
func Open(subnet, containers netip.Prefix) (*Plane, error) {
	ns, err := netns.Current()
	if err != nil {
		return nil, err
	}
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, errors.Join(explain("open netlink", err), ns.Close())
	}
	conn, err := nftconn.Dial()
	if err != nil {
		handle.Close()
		return nil, errors.Join(explain("open nftables", err), ns.Close())
	}
	p := &Plane{subnet: subnet, containers: containers, ns: ns, conn: conn, handle: handle}
	if err := prepareBridge(handle); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Installed reports whether the kernel has both tables.
func (p *Plane) Installed() bool { return len(present(p.conn)) == len(tables) }

// Intact reports whether the tables are there, and no chain on a hook has lost rules.
func (p *Plane) Intact() bool {
	emptied := func(c chain) bool { return c.Hooknum != nil && p.conn.LacksRules(c.Chain, len(c.rules)) }
	return p.conn.Holds(func() bool {
		return p.Installed() && (p.sets == nil || !slices.ContainsFunc(p.chains(), emptied))
	})
}

func (p *Plane) chains() []chain {
	return slices.Concat(p.guardChains(), p.flowChains(), p.policyChains(p.scope))
}

// Apply implements [dataplane.Plane]. A change of up to a few thousand
// elements is one transaction. While a larger one is under way, nothing passes
// that both the old rules and the new deny.
func (p *Plane) Apply(c dataplane.Change) error {
	apply := p.update
	if p.sets == nil {
		apply = p.takeOver
	}
	if err := p.check(c); err != nil {
		return err
	}
	if err := apply(c); err != nil {
		return err
	}
	return p.enableDSCP(c.Endpoints)
}

func (p *Plane) check(c dataplane.Change) error {
	total := len(p.backends)
	for addr, service := range c.Services {
		if _, ok := p.backends[addr]; ok {
			total--
		}
		if service == nil {
			continue
		}
		total++
		if n := len(service.Backends) + len(service.Draining); n > dataplane.MaxBackends {
			return fmt.Errorf("service %s has %d backends, and the limit is %d; stop some, or split the service",
				addr, n, dataplane.MaxBackends)
		}
	}
	if total > dataplane.MaxServices {
		return fmt.Errorf("that makes %d services, and the limit is %d; remove some", total, dataplane.MaxServices)
	}
	for addr, endpoint := range c.Endpoints {
		if endpoint == nil {
			continue
		}
		for _, rule := range endpoint.Rules {
			if !rule.To.IsValid() || !rule.To.Addr().Is4() {
				return fmt.Errorf("a rule of %s is for %s; give it a range of IPv4 addresses", addr, rule.To)
			}
		}
	}
	return nil
}

// takeOver fills a new generation of sets, which no rule reads yet, and then
// replaces all the rules at once.
func (p *Plane) takeOver(c dataplane.Change) (err error) {
	inherited, err := listSets(p.conn)
	if err != nil {
		return explain("read the nftables tables "+tableName, err)
	}
	p.sets = newSets(nextGeneration(inherited))
	p.endpoints, p.services, p.backends = holdings{}, holdings{}, map[netip.Addr][]netip.Addr{}
	p.scope, p.triedDSCP = scope{}.widened(c.Endpoints), false
	defer func() {
		if err != nil {
			p.sets, p.backends = nil, nil
		}
	}()

	b := p.begin()
	b.create(p.sets.all)
	p.queueEndpoints(b, c.Endpoints)
	p.queueServices(b, c.Services)
	b.install(p.chains())
	if err := b.commit(); err != nil {
		return explain("install the nftables tables "+tableName, err)
	}

	if len(inherited) > 0 {
		// Only now, or a packet in the old rules could find their sets empty.
		b.destroy(slices.DeleteFunc(slices.Clone(inherited), p.sets.has))
		if err := b.commit(); err != nil {
			return explain("delete old nftables sets", err)
		}
		if err := p.forget(func(addr netip.Addr) bool { return p.isContainer(addr) && c.Endpoints[addr] == nil }); err != nil {
			return err
		}
	}
	if len(inherited) == 0 && len(p.backends) == 0 {
		return nil
	}
	return p.resetStrayFlows()
}

func (p *Plane) update(c dataplane.Change) error {
	unsettled := p.unsettled(c.Services)

	b := p.begin()
	if wider := p.scope.widened(c.Endpoints); wider != p.scope {
		b.rewrite(p.policyChains(wider))
		b.onCommit(func() { p.scope = wider })
	}
	p.queueEndpoints(b, c.Endpoints)
	p.queueServices(b, c.Services)
	if err := b.commit(); err != nil {
		return explain("update the nftables tables "+tableName, err)
	}

	if err := p.settle(unsettled); err != nil {
		return err
	}
	if !slices.Contains(slices.Collect(maps.Values(c.Endpoints)), nil) {
		return nil
	}
	return p.forget(func(addr netip.Addr) bool {
		endpoint, listed := c.Endpoints[addr]
		return listed && endpoint == nil
	})
}

func (p *Plane) isContainer(addr netip.Addr) bool {
	return p.subnet.Contains(addr) && addr != dataplane.Gateway(p.subnet) && addr != dataplane.LastAddress(p.subnet)
}

// Remove implements [dataplane.Plane].
func (p *Plane) Remove() error {
	p.sets, p.backends = nil, nil
	return netns.Do(p.ns, func() error { return remove(p.conn, present(p.conn)) })
}

// Remove undoes an earlier Plane's work, if there is any, in the calling
// thread's namespace.
func Remove() error {
	conn, err := nftconn.Dial()
	if err != nil {
		return nil // Without netfilter there was no Plane.
	}
	defer func() { _ = conn.Close() }()
	// The bridge's settings outlive "nft flush ruleset".
	if found := present(conn); len(found) > 0 || proxiesARP() {
		return remove(conn, found)
	}
	return nil
}

func remove(conn *nftconn.Conn, found []*nftables.Table) error {
	if err := restoreBridge(); err != nil {
		return err
	}
	for _, table := range found {
		conn.DelTable(table)
	}
	return explain("delete the nftables tables "+tableName, conn.Flush())
}

// Close implements [dataplane.Plane].
func (p *Plane) Close() error {
	p.handle.Close()
	return errors.Join(p.conn.Close(), p.ns.Close())
}
