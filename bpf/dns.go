package bpf

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/cilium/ebpf"
)

// DNS is a loaded dns_intercept program and its maps. It is safe for concurrent use.
type DNS struct {
	objects dnsObjects
}

type dnsObjects struct {
	DnsIntercept *ebpf.Program `ebpf:"dns_intercept"`
	DnsNames     *ebpf.Map     `ebpf:"dns_names"`
	DnsViews     *ebpf.Map     `ebpf:"dns_views"`
	DnsCounters  *ebpf.Map     `ebpf:"dns_counters"`
}

// A View is a set of names. A client is answered from its own view and then
// from [GlobalView]; with none, from that and then from [DefaultView].
type View uint32

// The views that are no client's own.
const (
	GlobalView View = iota
	DefaultView
)

// LoadDNS loads a program that answers UDP queries sent to port 53 of the
// IPv4 address resolver. It knows no names yet.
func LoadDNS(resolver netip.Addr) (*DNS, error) {
	spec, err := loadNet()
	if err != nil {
		return nil, err
	}
	if err := spec.Variables[netVarGateway].Set(resolver.As4()); err != nil {
		return nil, err
	}
	var d DNS
	if err := spec.LoadAndAssign(&d.objects, nil); err != nil {
		return nil, explainLoad("dns_intercept", err)
	}
	return &d, nil
}

// Program returns the classifier, to be attached at a bridge's ingress in
// direct-action mode. It remains d's to close.
func (d *DNS) Program() *ebpf.Program { return d.objects.DnsIntercept }

// Set is [DNS.SetIn] for the global view.
func (d *DNS) Set(name string, addr netip.Addr, ttl time.Duration) error {
	return d.SetIn(GlobalView, name, addr, ttl)
}

// SetIn makes name, in any case, resolve to the IPv4 address addr, or with
// 0.0.0.0 to NXDOMAIN. Queries for a name of more than 126 characters or 8
// labels stay misses.
func (d *DNS) SetIn(view View, name string, addr netip.Addr, ttl time.Duration) error {
	key, fits := nameKey(view, name)
	if !fits {
		return nil
	}
	record := netRecord{Addr: addr.As4(), Ttl: uint32(ttl / time.Second)}
	if err := put(d.objects.DnsNames, key, record, "names", "remove some containers"); err != nil {
		return fmt.Errorf("add name %s: %w", name, err)
	}
	return nil
}

// Delete is [DNS.DeleteIn] for the global view.
func (d *DNS) Delete(name string) error { return d.DeleteIn(GlobalView, name) }

// DeleteIn forgets name, if view has it.
func (d *DNS) DeleteIn(view View, name string) error {
	key, fits := nameKey(view, name)
	if !fits {
		return nil
	}
	if err := remove(d.objects.DnsNames, key); err != nil {
		return fmt.Errorf("delete name %s: %w", name, err)
	}
	return nil
}

// SetView gives client a view of its own. [GlobalView] takes it away.
func (d *DNS) SetView(client netip.Addr, view View) (err error) {
	if view == GlobalView {
		err = remove(d.objects.DnsViews, word(client))
	} else {
		err = put(d.objects.DnsViews, word(client), uint32(view), "clients", "remove some containers")
	}
	if err != nil {
		return fmt.Errorf("set the names that %s sees: %w", client, err)
	}
	return nil
}

// Counts returns how many queries the program has answered, and how many it
// has passed on to the resolver.
func (d *DNS) Counts() (hits, misses uint64, err error) {
	var perCPU []netCounters
	if err := d.objects.DnsCounters.Lookup(uint32(0), &perCPU); err != nil {
		return 0, 0, fmt.Errorf("read DNS counters: %w", err)
	}
	for _, c := range perCPU {
		hits += c.Hits
		misses += c.Misses
	}
	return hits, misses, nil
}

// Close releases d's file descriptors. An attached program keeps answering.
func (d *DNS) Close() error {
	return errors.Join(d.objects.DnsIntercept.Close(), d.objects.DnsNames.Close(), d.objects.DnsViews.Close(), d.objects.DnsCounters.Close())
}

func nameKey(view View, name string) (key netName, fits bool) {
	key.View = uint32(view)
	var wire []byte
	for label := range strings.SplitSeq(strings.ToLower(name), ".") {
		wire = append(append(wire, byte(len(label))), label...)
	}
	return key, copy(key.Wire[:], wire) < len(key.Wire) // The root label needs a byte too.
}
