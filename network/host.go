package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network/internal/firewall"
	"yoq/network/internal/netns"
	"yoq/network/internal/resolver"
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
	// Log gets failures that no call can return. Nil discards them.
	Log *slog.Logger
}

// Status describes a running [Host]. Counts are of DNS queries since [Up].
type Status struct {
	Dataplane Mode `json:"dataplane"`
	// DataplaneReason says why the dataplane is not [BPF].
	DataplaneReason string `json:"dataplane_reason,omitempty"`
	// Uplink is the way out: "host" as root, else "pasta" or "slirp4netns".
	// If it is empty, UplinkReason gives cause and remedy.
	Uplink       string `json:"uplink"`
	UplinkReason string `json:"uplink_reason,omitempty"`

	KernelAnswers    uint64 `json:"kernel_answers"`
	KernelMisses     uint64 `json:"kernel_misses"`
	UserspaceAnswers uint64 `json:"userspace_answers"`
	Forwarded        uint64 `json:"forwarded"`
}

// Host serves the names and published ports of a registry's endpoints. It is
// safe for concurrent use. One registry has at most one Host at a time.
type Host struct {
	registry *Registry
	rootless bool
	log      *slog.Logger

	// Set by Up; on failure, only some of them.
	ns       *os.File
	links    *netlink.Handle
	firewall *firewall.Table
	resolver *resolver.Server
	uplink   *uplink.Supervisor // Only if rootless.
	dialer   *net.Dialer        // Reaches containers.

	// Ending life cuts the relayed connections.
	life context.Context
	end  context.CancelFunc

	mu        sync.Mutex
	names     nameTable
	named     map[string]Endpoint     // By owner: whose names are claimed.
	published map[string]*publication // By owner.
}

var errClosed = errors.New("the network is shutting down; try again")

// Up creates the bridge and starts serving. It adopts whatever an earlier
// Host left, however that one ended, and running containers keep their links
// and their connections to each other.
func Up(cfg Config) (*Host, error) {
	h := &Host{
		registry:  cfg.Registry,
		rootless:  cfg.Rootless,
		log:       cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),
		names:     nameTable{claims: map[string][]netip.Addr{}},
		named:     map[string]Endpoint{},
		published: map[string]*publication{},
	}
	h.life, h.end = context.WithCancel(context.Background())
	if err := h.start(cfg.Namespace); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) start(inherited *os.File) error {
	if err := h.openNamespace(inherited); err != nil {
		return err
	}
	if h.rootless {
		h.uplink = uplink.Start(h.ns, h.log) // The slowest step; it overlaps the rest.
	}

	var bridge netlink.Link
	err := netns.Do(h.ns, func() (err error) {
		if h.links, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		if h.rootless {
			if err := h.links.LinkSetUp(loopback()); err != nil {
				return fmt.Errorf("bring up loopback: %w", err)
			}
		}
		if bridge, err = ensureBridge(h.links); err != nil {
			return err
		}
		// Binding also proves that no other Host is serving this bridge.
		if h.resolver, err = resolver.Listen(Gateway(), bridgeName, h.log); err != nil {
			return err
		}
		h.firewall, err = firewall.Open(bridgeName, Subnet())
		return err
	})
	if err != nil {
		return err
	}

	// Learn everything before replacing what the kernel has, so that no
	// name or port goes missing in between.
	h.names.dataplane = newDataplane(h.rootless, h.resolver)
	if err := h.restore(); err != nil {
		return err
	}
	if err := h.attachDataplane(bridge); err != nil {
		return err
	}
	if err := h.installFirewall(); err != nil {
		return err
	}
	if err := h.resolver.Start(); err != nil {
		return err
	}
	if h.uplink != nil {
		<-h.uplink.Settled()
	}
	return nil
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

// restore claims the names and binds the ports that the registry holds. One
// endpoint's trouble must not keep the network down, so it is only logged;
// the next Sync of that endpoint tries again.
func (h *Host) restore() error {
	owners, err := h.registry.Owners()
	if err != nil {
		return err
	}
	for _, owner := range owners {
		ep, err := h.registry.Lookup(owner)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err == nil {
			err = h.syncNames(ep)
		}
		if err == nil && len(ep.Ports) > 0 {
			var p *publication
			if p, err = h.bind(ep); err == nil {
				h.published[owner] = p
			}
		}
		if err != nil {
			h.log.Error("restore endpoint", "owner", owner, "error", err)
		}
	}
	return nil
}

// attachDataplane settles for userspace if the kernel loaded the program but
// cannot attach it. The resolver has the names already.
func (h *Host) attachDataplane(bridge netlink.Link) error {
	err := h.names.dataplane.attach(h.links, bridge)
	failed, isBPF := h.names.dataplane.(bpfDataplane)
	if err == nil || !isBPF {
		return err
	}
	h.names.dataplane = userspaceDataplane{h.resolver, err.Error()}
	return errors.Join(failed.close(), h.names.dataplane.attach(h.links, bridge))
}

// Namespace returns the network namespace of the bridge, for [Plug]. The file
// is h's, and is valid until Close.
func (h *Host) Namespace() *os.File { return h.ns }

// Sync makes the names and ports served for owner match the registry: those
// of its endpoint, or none if it has none. Host ports that Sync picks are
// written back to the registry. After a failure nothing is served for owner.
func (h *Host) Sync(owner string) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.life.Err() != nil {
		return errClosed
	}
	ep, err := h.registry.Lookup(owner)
	if errors.Is(err, fs.ErrNotExist) {
		return h.withdraw(owner)
	}
	if err == nil && !h.rootless && !h.firewall.Installed() {
		err = h.installFirewall() // Reloading the host's firewall can flush every table.
	}
	if err == nil {
		err = h.syncPorts(ep)
	}
	if err == nil {
		err = h.syncNames(ep)
	}
	if err != nil {
		return errors.Join(err, h.withdraw(owner))
	}
	return nil
}

func (h *Host) syncNames(ep Endpoint) error {
	old := h.named[ep.Owner]
	if old.Addr == ep.Addr && slices.Equal(old.Names, ep.Names) {
		return nil
	}
	// Claim first: a name in both sets then resolves throughout.
	if err := h.names.claim(ep); err != nil {
		return err
	}
	h.named[ep.Owner] = ep
	return h.names.drop(old)
}

func (h *Host) withdraw(owner string) error {
	ep := h.named[owner]
	delete(h.named, owner)
	return errors.Join(h.names.drop(ep), h.unpublish(owner))
}

// Status reports how the network is served, and how many queries it has had.
func (h *Host) Status() Status {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := Status{Uplink: "host"}
	if h.uplink != nil {
		s.Uplink, s.UplinkReason = h.uplink.Status()
	}
	if err := h.names.dataplane.report(&s); err != nil {
		h.log.Error("read dataplane status", "error", err)
	}
	return s
}

// Close stops serving, and leaves the kernel's part to running containers and
// the next Host. As root that part keeps answering names and carrying outside
// clients. Closing twice does nothing.
func (h *Host) Close() error { return h.stop(nil) }

// Remove is Close for when no container is left: it also deletes the bridge
// and the nftables table.
func (h *Host) Remove() error {
	return h.stop(func() error {
		return errors.Join(h.firewall.Delete(), deleteLink(h.links, bridgeName))
	})
}

// stop runs dismantle, if there is one, while the sockets are still open.
func (h *Host) stop(dismantle func() error) (err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.life.Err() != nil {
		return nil
	}
	h.end()
	for _, p := range h.published {
		err = errors.Join(err, p.close())
	}
	if h.uplink != nil {
		h.uplink.Stop()
	}
	if dismantle != nil {
		err = errors.Join(err, dismantle())
	}
	if h.resolver != nil {
		err = errors.Join(err, h.resolver.Close())
	}
	if h.names.dataplane != nil {
		err = errors.Join(err, h.names.dataplane.close())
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
