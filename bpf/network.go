package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"
)

// ABI is the version of the network programs' names and of their maps'
// layouts. A map whose entries change their meaning must also change its name,
// or [NetworkConfig.Resume] would take the old one up.
const ABI = 2

// LowestConfinedLink is the lowest interface index on which confined programs
// act. The kernel numbers links from 1 upward, so a host's stay far below it.
const LowestConfinedLink = 1 << 30

// NetworkConfig says what [LoadNetwork] is to load.
type NetworkConfig struct {
	// Subnet is the bridge's IPv4 range, whose first address is the gateway.
	Subnet netip.Prefix
	// Confined makes programs that an ordinary user may hold: there is no
	// port_map, and the rest do nothing on a link below [LowestConfinedLink].
	Confined bool
	// Resume is what [Network.Lasting] returned for an earlier set. Those of
	// its maps that still exist are used in place of fresh ones.
	Resume []ebpf.MapID
}

// lasting names the maps that the kernel fills, and that nobody could rebuild.
var lasting = []string{netMapFlows, netMapCensus, netMapLinks, netMapPairs}

// networkSpec returns the programs and maps that cfg calls for.
func networkSpec(cfg NetworkConfig) (*ebpf.CollectionSpec, error) {
	if !cfg.Subnet.IsValid() || !cfg.Subnet.Addr().Is4() {
		return nil, fmt.Errorf("load the network's programs: %s is not an IPv4 range", cfg.Subnet)
	}
	spec, err := loadNet()
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		spec.Variables[netVarGateway].Set(cfg.Subnet.Masked().Addr().Next().As4()),
		spec.Variables[netVarSubnetMask].Set([4]byte(net.CIDRMask(cfg.Subnet.Bits(), 32))),
		spec.Variables[netVarRedirectToPeer].Set(redirectsToPeer()),
	)
	if cfg.Confined {
		// A test run of an XDP program can inject frames into any link.
		delete(spec.Programs, netProgPortMap)
		delete(spec.Programs, netProgPortMapReply)
		delete(spec.Maps, netMapPorts)
		delete(spec.Maps, netMapUplinkAddrs)
		err = errors.Join(err, spec.Variables[netVarLowestLink].Set(uint32(LowestConfinedLink)))
	}
	return spec, err
}

// redirectsToPeer reports whether bpf_redirect_peer is as good as a trip through
// the veth. Before Linux 6.15 it does not reset a packet's type, and older
// kernels also leave the packet out of the receiving link's statistics.
func redirectsToPeer() bool {
	version, _ := features.LinuxVersionCode() // Unknown counts as old.
	return version >= 6<<16|15<<8
}

// LoadNetwork loads the network's programs and maps, which takes privilege on
// the host. [OpenNetwork] makes them usable, in this process or another.
func LoadNetwork(cfg NetworkConfig) (*ebpf.Collection, error) {
	spec, err := networkSpec(cfg)
	if err != nil {
		return nil, err
	}
	resumed := map[string]*ebpf.Map{}
	for _, id := range cfg.Resume {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			continue // It went with the last container.
		}
		defer m.Close()
		if info, err := m.Info(); err == nil && slices.Contains(lasting, info.Name) && spec.Maps[info.Name].Compatible(m) == nil {
			resumed[info.Name] = m
		}
	}
	collection, err := loadConcurrently(spec, netMapFlows, resumed)
	if err != nil {
		return nil, explainLoad("the network's programs", err)
	}
	return collection, nil
}

func explainLoad(what string, err error) error {
	if errors.Is(err, unix.EPERM) {
		// The library blames RLIMIT_MEMLOCK, which BPF has ignored since Linux 5.11.
		err = unix.EPERM
	}
	return fmt.Errorf("load %s: %w", what, err)
}

// Network is a loaded set of the network's programs, with typed access to
// their maps. It is safe for concurrent use. Addresses are all IPv4.
type Network struct {
	maps     map[string]*ebpf.Map
	programs map[string]*ebpf.Program
	close    func()
}

// OpenNetwork takes over what [LoadNetwork] returned, and closes it if it fails.
func OpenNetwork(c *ebpf.Collection) (*Network, error) {
	for _, name := range []string{netProgDnsIntercept, netProgGpuPrio, netProgLbDeliver, netProgLbSelect, netProgMetrics,
		netProgPolicy, netProgPolicyInbound, netProgPolicySweep} {
		if c.Programs[name] == nil {
			c.Close()
			return nil, fmt.Errorf("the network's programs lack %s", name)
		}
	}
	for _, name := range append([]string{netMapDnsCounters, netMapDnsNames, netMapDnsViews, netMapEndpoints,
		netMapMemberships, netMapRules, netMapServices}, lasting...) {
		if c.Maps[name] == nil {
			c.Close()
			return nil, fmt.Errorf("the network's maps lack %s", name)
		}
	}
	return &Network{c.Maps, c.Programs, c.Close}, nil
}

// Close releases n's file descriptors. Attached programs keep working.
func (n *Network) Close() { n.close() }

// Lasting returns the ids of the maps that hold flows and counters.
func (n *Network) Lasting() ([]ebpf.MapID, error) {
	var ids []ebpf.MapID
	for _, name := range lasting {
		info, err := n.maps[name].Info()
		if err != nil {
			return nil, fmt.Errorf("identify map %s: %w", name, err)
		}
		id, _ := info.ID()
		ids = append(ids, id)
	}
	return ids, nil
}

// Filter is a classifier to attach in direct-action mode. Filters on one hook
// must run in the order of their priorities, lowest first.
type Filter struct {
	Name     string
	Priority uint16
	Egress   bool
	Program  *ebpf.Program // Remains the Network's to close.
}

func (n *Network) filter(name string, priority uint16, egress bool) Filter {
	return Filter{name, priority, egress, n.programs[name]}
}

// VethFilters returns what belongs on the bridge's end of each veth.
func (n *Network) VethFilters() []Filter {
	return []Filter{
		n.filter(netProgLbSelect, 10, false),
		n.filter(netProgPolicy, 20, false),
		n.filter(netProgMetrics, 40, false),
		n.filter(netProgLbDeliver, 50, false),
		n.DNSFilter(),
		n.filter(netProgPolicyInbound, 20, true),
		n.filter(netProgMetrics, 40, true),
	}
}

// CollectiveFilter returns what a training rank's veth has besides.
func (n *Network) CollectiveFilter() Filter { return n.filter(netProgGpuPrio, 30, false) }

// DNSFilter returns dns_intercept, the last of those. Answering before the
// bridge spares each query the host's conntrack.
func (n *Network) DNSFilter() Filter { return n.filter(netProgDnsIntercept, 53, false) }

// DNS returns the names that dns_intercept knows. They remain n's to close.
func (n *Network) DNS() *DNS {
	return &DNS{dnsObjects{n.programs[netProgDnsIntercept], n.maps[netMapDnsNames], n.maps[netMapDnsViews], n.maps[netMapDnsCounters]}}
}

// The programs keep addresses and ports in the network's byte order.

func word(addr netip.Addr) uint32 { return binary.NativeEndian.Uint32(addr.Unmap().AsSlice()) }

func addrOf(word uint32) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, word)))
}

func halfWord(port uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, port))
}

// put stores an entry. If m is full, the error names what it holds and the remedy.
func put[K, V any](m *ebpf.Map, key K, value V, holds, remedy string) error {
	err := m.Put(&key, &value)
	if errors.Is(err, unix.E2BIG) || errors.Is(err, unix.ENOSPC) {
		return fmt.Errorf("the kernel's table is full at %d %s; %s", m.MaxEntries(), holds, remedy)
	}
	return err
}

// get returns an entry, or the zero value if there is none.
func get[V, K any](m *ebpf.Map, key K) (value V, err error) {
	if err = m.Lookup(&key, &value); errors.Is(err, ebpf.ErrKeyNotExist) {
		err = nil
	}
	return value, err
}

// remove deletes an entry, if it is there.
func remove[K any](m *ebpf.Map, key K) error {
	if err := m.Delete(&key); !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	return nil
}

// entries reads a whole hash map. In batches it goes by bucket, so a
// concurrent deletion does not send it back to the start.
func entries[K comparable, V any](m *ebpf.Map) (map[K]V, error) {
	const batch = 1024
	all, keys, values := map[K]V{}, make([]K, batch), make([]V, batch)
	for cursor := new(ebpf.MapBatchCursor); ; {
		n, err := m.BatchLookup(cursor, keys, values, nil)
		for i := range n {
			all[keys[i]] = values[i]
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return all, nil
		} else if err != nil {
			return nil, err
		}
	}
}
