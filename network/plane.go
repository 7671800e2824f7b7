package network

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/netns"
	"yoq/network/internal/bpfplane"
	"yoq/network/internal/dataplane"
	"yoq/network/internal/nftplane"
	"yoq/network/internal/resolver"
	"yoq/network/internal/topology"
)

// Mode says what carries the network's per-packet work.
type Mode string

// The dataplane modes.
const (
	BPF Mode = "bpf"
	// Userspace answers names in the process. nftables does the rest.
	Userspace Mode = "userspace"
)

func (h *Host) loadPrograms(loader Loader) (*bpf.Network, error) {
	load := bpf.LoadNetwork
	if loader != nil {
		load = loader.LoadNetwork
	} else if h.rootless {
		return nil, errors.New("an ordinary user may not load BPF programs")
	}
	collection, err := load(bpf.NetworkConfig{Subnet: h.settings.Subnet, Confined: h.rootless, Resume: h.kernel.Maps})
	if err != nil {
		return nil, err
	}
	return bpf.OpenNetwork(collection)
}

// installPlane puts the best dataplane in force, and only then takes out what
// one of the other kind has left, so that rules hold throughout.
func (h *Host) installPlane() error {
	if h.programs != nil {
		if h.noBPF = h.installBPF(); h.noBPF == nil {
			return netns.Do(h.ns, nftplane.Remove)
		}
		h.programs.Close()
		h.programs, h.plane = nil, nil
	}
	if err := h.installNftables(); err != nil {
		return err
	}
	return errors.Join(bpfplane.Strip(h.links, h.bridge), h.eachVeth(func(_ netip.Addr, veth netlink.Link) error {
		return bpfplane.Strip(h.links, veth)
	}))
}

func (h *Host) installBPF() (err error) {
	if h.rootless && h.bridge.Attrs().Index != bpf.LowestConfinedLink {
		return errors.New("the bridge was made by an older yoq; it gets the programs once all containers have stopped")
	}
	if h.kernel.Maps, err = h.programs.Lasting(); err != nil {
		return err
	}
	if err := h.registry.setKernelState(h.kernel); err != nil {
		return err
	}
	plane := bpfplane.New(h.programs, h.links, h.settings.Subnet, h.settings.containers())
	h.plane = plane
	if err := h.apply(h.topology.All()); err != nil {
		return err
	}
	// An older yoq answered queries there, and would go on with the names that it last knew.
	if err := bpfplane.Strip(h.links, h.bridge); err != nil {
		return err
	}
	return h.eachVeth(plane.Connect)
}

func (h *Host) installNftables() error {
	if h.plane == nil {
		err := netns.Do(h.ns, func() error {
			plane, err := nftplane.Open(h.settings.Subnet, h.settings.containers())
			if err == nil {
				h.plane = plane
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	if err := h.apply(h.topology.All()); err != nil {
		return err
	}
	return h.eachVeth(h.plane.Connect)
}

// mend brings back the tables and rules that reloading the host's firewall has flushed.
func (h *Host) mend() error {
	if h.rootless {
		return nil
	}
	if plane, ok := h.plane.(*nftplane.Plane); ok && !plane.Intact() {
		if err := plane.Remove(); err != nil {
			return err
		}
		if err := h.installNftables(); err != nil {
			return err
		}
	}
	if !h.firewall.Intact() {
		return h.installFirewall()
	}
	return nil
}

// apply gives out a name only once what it leads to is in place. The resolver
// gets what the program passes on, such as queries over TCP, so both learn it.
func (h *Host) apply(u topology.Update) error {
	if err := h.plane.Apply(u.Change); err != nil {
		return planeError{err}
	}
	h.syncs.follow(u.Change)
	h.resolver.Names.Apply(u.Names, u.Views)
	if h.programs == nil {
		return nil
	}
	if err := bpfplane.ApplyNames(h.programs.DNS(), u.Names, u.Views, resolver.TTL); err != nil {
		return nameError{err}
	}
	return nil
}

func (h *Host) eachVeth(visit func(netip.Addr, netlink.Link) error) error {
	for _, m := range h.topology.Members() {
		if err := h.withVeth(m.Addr, visit); err != nil {
			return err
		}
	}
	return nil
}

// withVeth does nothing if the container is not plugged in here, or ends meanwhile.
func (h *Host) withVeth(addr netip.Addr, visit func(netip.Addr, netlink.Link) error) error {
	if !h.settings.Subnet.Contains(addr) {
		return nil
	}
	veth, err := h.links.LinkByName(dataplane.Veth(addr))
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return nil
	} else if err != nil {
		return fmt.Errorf("find the link of %s: %w", addr, err)
	}
	if err := visit(addr, veth); !errors.Is(err, unix.ENODEV) {
		return err
	}
	return nil
}
