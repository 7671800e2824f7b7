package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/netns"
	"yoq/network/internal/dataplane"
	"yoq/network/internal/firewall"
	"yoq/network/internal/hostnet"
	"yoq/network/internal/relay"
	"yoq/network/internal/resolver"
	"yoq/network/internal/topology"
	"yoq/network/internal/tunnel"
	"yoq/network/internal/uplink"
)

// Config says how to bring a [Host] up.
type Config struct {
	Registry *Registry
	// Rootless puts the bridge in a network namespace of its own. The caller
	// must be root in a user namespace, and needs no privilege on the host.
	Rootless bool
	// Namespace, if Rootless, is the namespace of an earlier Host to take
	// over; nil makes a new one. It stays the caller's to close.
	Namespace *os.File
	// Loader gets the BPF programs for a process that may not load them. If
	// it is nil, the Host tries itself. Without programs it uses nftables.
	Loader Loader
	// Log gets failures that no call can return. Nil discards them.
	Log *slog.Logger
}

// A Loader does what [bpf.LoadNetwork] does.
type Loader interface {
	LoadNetwork(bpf.NetworkConfig) (*ebpf.Collection, error)
}

// Host serves the names, services, rules and published ports of a registry's
// endpoints. It is safe for concurrent use. One registry has at most one Host
// at a time.
type Host struct {
	registry *Registry
	rootless bool
	log      *slog.Logger

	// Set by Up; on failure, only some of them.
	ns       *os.File
	links    *netlink.Handle
	bridge   netlink.Link
	firewall *firewall.Table
	resolver *resolver.Server
	uplink   *uplink.Supervisor // Only if rootless.
	dialer   *net.Dialer        // Reaches containers.

	// Ending duty stops the upkeep. Ending life also cuts the relayed connections.
	life, duty   context.Context
	end, endDuty context.CancelFunc
	upkeep       sync.WaitGroup
	relayed      sync.WaitGroup
	tally        relay.Tally

	mu        sync.Mutex
	settings  Settings
	kernel    kernelState
	view      hostnet.View
	plane     dataplane.Plane
	programs  *bpf.Network // The plane's; nil if that is nftables, and then
	noBPF     error        // this says why.
	steering  steering
	served    map[string]*topology.Member // By owner: those that are not withdrawn.
	withdrawn map[*topology.Member]time.Time
	unapplied map[netip.Addr]topology.Update // What the kernel has refused of the member there.
	published map[string]*publication        // By owner.
	bindings  map[claim]*binding
	retired   map[pairKey]PairTraffic
	oldPorts  map[uint16]PortTraffic // What the pairs that have gone had counted.
	syncs     syncLog
	tunnel    *tunnel.Tunnel
	remote    map[string]*remoteFile // By host: as they were last followed.

	// The resolver and the relays read the topology while mu may be waiting
	// for them to end. A writer holds both locks.
	topologyMu sync.RWMutex
	topology   *topology.Topology
	refusals   refusals
}

var errClosed = errors.New("the network is shutting down; try again")

// Up creates the bridge and starts serving. It adopts whatever an earlier
// Host left, however that one ended, and running containers keep their links
// and their connections to each other.
func Up(cfg Config) (*Host, error) {
	settings, err := cfg.Registry.Settings()
	if err != nil {
		return nil, err
	}
	h := &Host{
		registry:  cfg.Registry,
		rootless:  cfg.Rootless,
		log:       cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),
		settings:  settings,
		kernel:    cfg.Registry.kernelState(),
		topology:  topology.New(settings.Subnet, settings.containers()),
		served:    map[string]*topology.Member{},
		withdrawn: map[*topology.Member]time.Time{},
		unapplied: map[netip.Addr]topology.Update{},
		published: map[string]*publication{},
		bindings:  map[claim]*binding{},
		retired:   map[pairKey]PairTraffic{},
		oldPorts:  map[uint16]PortTraffic{},
		syncs:     syncLog{},
	}
	h.life, h.end = context.WithCancel(context.Background())
	h.duty, h.endDuty = context.WithCancel(h.life)
	if err := h.start(cfg); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) start(cfg Config) error {
	// The uplink and the programs are the slowest; they overlap the rest.
	programs := sync.OnceValues(func() (*bpf.Network, error) { return h.loadPrograms(cfg.Loader) })
	go func() { _, _ = programs() }()
	hostChanged, err := h.prepare(cfg.Namespace)
	h.programs, h.noBPF = programs()
	if err != nil {
		return err
	}

	// Learn everything before replacing what the kernel has, so that no
	// name or port goes missing in between.
	h.restore()
	if err := h.installPlane(); err != nil {
		return err
	}
	if err := h.installFirewall(); err != nil {
		return err
	}
	h.resumeSteering()
	if err := h.resolver.Start(); err != nil {
		return err
	}
	if h.settings.Cluster.IsValid() {
		if err := h.followOverlay(); err != nil { // The next Follow reports it.
			h.log.Error("restore the overlay", "error", err)
		}
	}
	if h.uplink != nil {
		<-h.uplink.Settled()
	}
	h.upkeep.Go(func() { h.keepUp(hostChanged) })
	return nil
}

// prepare makes the bridge, and opens the sockets that belong in its namespace.
func (h *Host) prepare(inherited *os.File) (hostChanged <-chan struct{}, err error) {
	if err := h.openNamespace(inherited); err != nil {
		return nil, err
	}
	if h.rootless {
		if inherited == nil && h.kernel.Driver != nil {
			h.kernel.Driver.Kill() // It serves a namespace that is lost.
		}
		h.uplink = uplink.Start(h.ns, h.kernel.Driver, h.log)
	}
	subnet := h.settings.Subnet
	err = netns.Do(h.ns, func() (err error) {
		if h.links, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		if h.rootless {
			if err := h.links.LinkSetUp(loopback()); err != nil {
				return fmt.Errorf("bring up loopback: %w", err)
			}
		}
		if h.bridge, err = ensureBridge(h.links, subnet, h.rootless); err != nil {
			return err
		}
		// Binding also proves that no other Host is serving this bridge.
		if h.resolver, err = resolver.Listen(dataplane.Gateway(subnet), bridgeName, gate{h}, h.log); err != nil {
			return err
		}
		h.firewall, err = firewall.Open(subnet, h.settings.Cluster, h.rootless)
		return err
	})
	if err != nil {
		return nil, err
	}
	if hostChanged, err = hostnet.Watch(h.duty); err != nil {
		return nil, err
	}
	h.view, err = hostnet.Look()
	h.topology.SetHost(h.view.Destinations())
	return hostChanged, err
}

func (h *Host) openNamespace(inherited *os.File) (err error) {
	switch {
	case !h.rootless:
		h.dialer = &net.Dialer{}
		h.ns, err = netns.Current()
		return err
	case inherited == nil:
		h.ns, err = netns.New()
	default:
		err = netns.Do(inherited, func() (err error) {
			h.ns, err = netns.Current()
			return err
		})
	}
	h.dialer = netns.Dialer(h.ns)
	return err
}

// Namespace returns the network namespace of the bridge, for [Plug]. The file
// is h's, and is valid until Close.
func (h *Host) Namespace() *os.File { return h.ns }

// Outdated reports whether the registry's ranges are no longer h's. It can
// then serve no endpoint: Remove it, and bring another up.
func (h *Host) Outdated() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	now, err := h.registry.Settings()
	return err == nil && (now.Subnet != h.settings.Subnet || now.Cluster != h.settings.Cluster)
}

// Close stops serving, and leaves the kernel's part to running containers and
// the next Host. That part goes on balancing and enforcing rules. With BPF it
// also answers names, and as root it carries outside clients. Closing twice
// does nothing.
func (h *Host) Close() error {
	h.end()
	if h.uplink != nil {
		h.uplink.Stop()
	}
	return h.stop(nil)
}

// Remove is Close for when no container is left: it also deletes the bridge,
// the nftables tables and the programs on the uplink.
func (h *Host) Remove() error {
	h.end()
	if h.uplink != nil {
		h.uplink.Stop()
	}
	return h.stop(func() error {
		return errors.Join(
			h.detachUplink(), h.plane.Remove(), h.firewall.Delete(),
			deleteLink(h.links, bridgeName), deleteLink(h.links, dataplane.Tunnel),
		)
	})
}

// HandOver is Close for when another Host is about to come up, and cuts no
// connection. The function that it returns waits until they have all ended;
// the process must live that long.
func (h *Host) HandOver() (wait func(), err error) {
	err = h.stop(func() error {
		if h.uplink == nil {
			return nil
		}
		h.kernel.Driver = h.uplink.Bequeath()
		return h.registry.setKernelState(h.kernel)
	})
	return func() {
		h.relayed.Wait()
		if h.uplink != nil {
			h.uplink.Wait()
		}
	}, err
}

// stop runs last, if there is one, while the netlink sockets are still open.
func (h *Host) stop(last func() error) (err error) {
	h.mu.Lock()
	stopped := h.published == nil
	h.endDuty()
	bindings := h.allBindings()
	h.published, h.bindings = nil, nil
	h.mu.Unlock()
	if stopped {
		return nil
	}

	// From here on, whoever takes the lock sees that duty has ended and does nothing.
	h.upkeep.Wait()
	err = h.closeTunnel()
	for _, b := range bindings {
		err = errors.Join(err, b.close())
	}
	if h.resolver != nil {
		err = errors.Join(err, h.resolver.Close())
	}
	if last != nil {
		err = errors.Join(err, last())
	}
	if h.plane != nil {
		err = errors.Join(err, h.plane.Close())
	} else if h.programs != nil {
		h.programs.Close()
	}
	if h.firewall != nil {
		err = errors.Join(err, h.firewall.Close())
	}
	if h.links != nil {
		h.links.Close()
	}
	if h.ns != nil {
		err = errors.Join(err, h.ns.Close())
	}
	return err
}

// onDuty runs work with h locked, unless h has stopped.
func (h *Host) onDuty(work func() error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.duty.Err() != nil {
		return errClosed
	}
	return work()
}
