// Package dataplane says what the kernel must do with containers' packets.
// It knows addresses only. Packages bpfplane and nftplane each carry it out,
// and keep doing so while no process runs.
//
// A flow is judged by who opened it and whom it reaches, after balancing.
// Every packet is judged, so a new rule also holds for old flows.
package dataplane

import (
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
)

const (
	// DNSPort, on the gateway, is open to every endpoint whatever its rules.
	DNSPort = 53
	// MaxServices bounds the services of one bridge.
	MaxServices = 16384
	// MaxBackends bounds a service's backends, the draining ones included.
	MaxBackends = 240
	// MaxNetworks bounds those that one endpoint is on.
	MaxNetworks = 32
)

// A Plane is one way to do the work. It is not safe for concurrent use.
type Plane interface {
	// Apply makes a change. The first one describes everything, and takes
	// over from an earlier Plane with no gap and no flow lost. After a
	// failure, an Apply of the old values restores them.
	Apply(Change) error
	// Connect is told of an endpoint's veth once that is on the bridge, and
	// before the container can send. It may be told again.
	Connect(addr netip.Addr, veth netlink.Link) error
	// Counters returns what has been counted, by earlier Planes of its kind too.
	Counters() (Counters, error)
	// Remove takes the Plane's work out of the kernel.
	Remove() error
	// Close leaves the kernel at work.
	Close() error
}

// Change lists what is to differ. A nil value deletes; deleting an endpoint
// also forgets its counters, and the pairs that it is part of.
type Change struct {
	Endpoints map[netip.Addr]*Endpoint
	Services  map[netip.Addr]*Service // By virtual address.
}

// Endpoint is a container. It may send only ARP and IPv4, and only from its
// own addresses.
type Endpoint struct {
	// Rules judge the flows that it opens. The longest prefix decides, no two
	// have the same, and with no match the flow is allowed.
	Rules []Rule
	// Networks are the ids of those that it is on.
	Networks []uint32
	// Isolated lets nothing pass between it and an endpoint with which it shares
	// no network, whatever their rules. It is sent no endpoint's broadcast or
	// multicast; its own are for its rules to deny.
	Isolated bool
	// Collective marks its TCP and UDP packets between unprivileged ports
	// with [CollectiveDSCP] and [CollectivePriority].
	Collective bool
}

// The marks of collective traffic. Routing derives a priority afresh from the
// DSCP, and from AF42 it derives this one.
const (
	CollectiveDSCP     = 36
	CollectivePriority = 6
)

// Rule allows or denies flows to a range of addresses.
type Rule struct {
	To    netip.Prefix
	Allow bool
}

// Service is what stands behind a virtual address, on every port. A UDP flow
// whose backend is in neither list moves to another.
type Service struct {
	Backends []netip.Addr // Get new flows.
	Draining []netip.Addr // Keep the ones they have.
}

// MAC derives a locally administered MAC address, so that no ARP cache is
// wrong when an address passes to a new container.
func MAC(addr netip.Addr) net.HardwareAddr {
	return append(net.HardwareAddr{0x02, 'y'}, addr.AsSlice()...)
}
