// Package tunnel keeps the WireGuard link between a cluster's hosts: the
// kernel's where there is one, and otherwise wireguard-go in this process.
//
// Either link outlasts the process, so that while no process serves it, packets
// for other hosts are dropped and do not leave by the default route.
package tunnel

import (
	"errors"
	"fmt"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
)

// Place is where a link is to be.
type Place struct {
	// Namespace is the bridge's, and Links a handle in it.
	Namespace *os.File
	Links     *netlink.Handle
	// Private says that peers reach this process's namespace, and not that one.
	Private bool
	// Dir, if Private, is made to hold wireguard-go's control socket.
	Dir string
}

// Tunnel is not safe for concurrent use.
type Tunnel struct {
	place     Place
	userspace *userspace // nil if the link is the kernel's
	ferry     *ferry     // for the kernel's link in a private namespace
	control   *control
	applied   Config
}

// Open makes the link, or takes over the one that is there.
func Open(place Place) (*Tunnel, error) {
	t := &Tunnel{place: place}
	if err := t.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("make the WireGuard link %s: %w", dataplane.Tunnel, err), t.Close())
	}
	return t, nil
}

func (t *Tunnel) open() error {
	inKernel, err := ensureKernelLink(t.place.Links)
	if err != nil {
		return err
	}
	meeting := root("/")
	if !inKernel {
		if t.place.Private {
			meeting = root(t.place.Dir)
		}
		if t.userspace, err = openUserspace(t.place.Namespace, meeting); err != nil {
			return err
		}
	}
	if t.control, err = openControl(t.place.Namespace, meeting); err != nil {
		return err
	}
	keys, err := t.control.peers()
	t.applied.Peers = map[string]Peer{}
	for _, key := range keys {
		t.applied.Peers[key] = Peer{}
	}
	return err
}

// ensureKernelLink reports false if the kernel has no WireGuard, or wireguard-go's link has the name.
func ensureKernelLink(links *netlink.Handle) (bool, error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = dataplane.Tunnel
	switch err := links.LinkAdd(&netlink.Wireguard{LinkAttrs: attrs}); {
	case errors.Is(err, unix.EOPNOTSUPP):
		return false, nil
	case errors.Is(err, unix.EEXIST):
		link, err := links.LinkByName(dataplane.Tunnel)
		return err == nil && link.Type() == "wireguard", err
	default:
		return err == nil, err
	}
}

// Kind names what carries the packets.
func (t *Tunnel) Kind() string {
	if t.userspace != nil {
		return "wireguard-go"
	}
	return "kernel"
}

// Apply changes only what differs.
func (t *Tunnel) Apply(want Config) (err error) {
	if t.applied.Addr != want.Addr || t.applied.Containers != want.Containers || t.applied.MTU != want.MTU {
		if err := t.route(want); err != nil {
			return fmt.Errorf("route through %s: %w", dataplane.Tunnel, err)
		}
	}
	if t.place.Private && t.userspace == nil {
		if want.Peers, err = t.ferried(want); err != nil {
			return portError(want.Port, err)
		}
	}
	change, err := difference(t.applied, want)
	if err != nil {
		return err
	}
	err = t.control.configure(change)
	if err == nil && t.userspace != nil {
		err = t.userspace.device.Up()
	}
	if err != nil {
		return portError(want.Port, err)
	}
	t.applied = want
	return nil
}

func portError(port uint16, err error) error {
	return fmt.Errorf("configure WireGuard on UDP port %d: %w; if that is taken, give another with --wireguard-port", port, err)
}

// ferried returns c's peers as the kernel's link reaches them from a private namespace.
func (t *Tunnel) ferried(c Config) (map[string]Peer, error) {
	if t.ferry == nil || t.ferry.port != c.Port {
		next, err := openFerry(t.place.Namespace, c.Port)
		if err != nil {
			return nil, err
		}
		t.ferry.close()
		t.ferry = next
	}
	return t.ferry.standIn(c.Peers), nil
}

func (t *Tunnel) route(c Config) error {
	links := t.place.Links
	link, err := links.LinkByName(dataplane.Tunnel)
	if err != nil {
		return err
	}
	return errors.Join(
		links.LinkSetMTU(link, c.MTU),
		links.AddrReplace(link, &netlink.Addr{IPNet: ipNet(c.Addr)}),
		links.LinkSetUp(link),
		links.RouteReplace(&netlink.Route{
			LinkIndex: link.Attrs().Index,
			Dst:       ipNet(c.Containers),
			Src:       c.Addr.Addr().AsSlice(),
			Scope:     netlink.SCOPE_LINK,
		}),
	)
}

// Close leaves the link. The kernel's goes on carrying packets, unless its namespace is private.
func (t *Tunnel) Close() (err error) {
	t.ferry.close()
	if t.control != nil {
		err = t.control.client.Close()
	}
	if t.userspace != nil {
		err = errors.Join(err, t.userspace.close())
	}
	return err
}
