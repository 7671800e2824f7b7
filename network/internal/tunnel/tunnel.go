// Package tunnel keeps the WireGuard link between a cluster's hosts: the
// kernel's where it can, and otherwise wireguard-go in this process.
//
// Either link outlasts the process, so that while no process serves it, packets
// for other hosts are dropped and do not leave by the default route.
package tunnel

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"golang.zx2c4.com/wireguard/wgctrl"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"yoq/network/internal/dataplane"
)

// Config is all that a link is to be.
type Config struct {
	Addr       netip.Prefix
	Containers netip.Prefix
	MTU        int
	Port       uint16
	PrivateKey string
	Peers      map[string]Peer // by public key
}

// Peer is sent what is for its Routes, and may send only from them.
type Peer struct {
	Endpoint netip.AddrPort
	Routes   []netip.Prefix
}

// keepalive holds a NAT open. Setting it also starts a handshake, without which
// a peer would use the keys of our last process for 15 s.
const keepalive = 25 * time.Second

// Tunnel is not safe for concurrent use.
type Tunnel struct {
	links     *netlink.Handle
	userspace *userspace
	configure func(wgtypes.Config) error
	control   *wgctrl.Client
	applied   Config
}

// Open makes the link in ns, or takes over the one that is there. If ns is
// private, the kernel's link would have its socket there, where no peer reaches it.
func Open(ns *os.File, links *netlink.Handle, private bool) (_ *Tunnel, err error) {
	t := &Tunnel{links: links}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("make the WireGuard link %s: %w", dataplane.Tunnel, err), t.Close())
		}
	}()
	if !private {
		attrs := netlink.NewLinkAttrs()
		attrs.Name = dataplane.Tunnel
		if err := links.LinkAdd(&netlink.Wireguard{LinkAttrs: attrs}); err != nil && !errors.Is(err, unix.EEXIST) && !errors.Is(err, unix.EOPNOTSUPP) {
			return nil, err
		}
	}
	if link, err := links.LinkByName(dataplane.Tunnel); err != nil || link.Type() != "wireguard" {
		if t.userspace, err = openUserspace(ns); err != nil {
			return nil, err
		}
	}
	// wgctrl finds wireguard-go by a socket in /run, where only root can make one.
	if private {
		t.configure = t.userspace.configure
		return t, nil
	} else if t.userspace != nil {
		if err := t.userspace.listen(); err != nil {
			return nil, err
		}
	}
	if t.control, err = wgctrl.New(); err != nil {
		return nil, err
	}
	t.configure = func(c wgtypes.Config) error { return t.control.ConfigureDevice(dataplane.Tunnel, c) }
	device, err := t.control.Device(dataplane.Tunnel)
	if err != nil {
		return nil, err
	}
	t.applied.Peers = map[string]Peer{}
	for _, p := range device.Peers {
		t.applied.Peers[p.PublicKey.String()] = Peer{}
	}
	return t, nil
}

// Kind names what carries the packets.
func (t *Tunnel) Kind() string {
	if t.userspace != nil {
		return "wireguard-go"
	}
	return "kernel"
}

// Apply changes only what differs, since a peer that is replaced loses its session.
func (t *Tunnel) Apply(want Config) error {
	change, err := difference(t.applied, want)
	if err != nil {
		return err
	}
	if t.applied.Addr != want.Addr || t.applied.Containers != want.Containers || t.applied.MTU != want.MTU {
		if err := t.route(want); err != nil {
			return fmt.Errorf("route through %s: %w", dataplane.Tunnel, err)
		}
	}
	if err = t.configure(change); err == nil && t.userspace != nil {
		err = t.userspace.device.Up()
	}
	if err != nil {
		return fmt.Errorf("configure WireGuard on UDP port %d: %w; if that is taken, give another with --wireguard-port", want.Port, err)
	}
	t.applied = want
	return nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

func difference(was, want Config) (change wgtypes.Config, _ error) {
	private, errs := wgtypes.ParseKey(want.PrivateKey)
	if was.PrivateKey != want.PrivateKey || was.Port != want.Port {
		change.PrivateKey, change.ListenPort = &private, new(int(want.Port))
	}
	add := func(key string, p wgtypes.PeerConfig) {
		var err error
		p.PublicKey, err = wgtypes.ParseKey(key)
		change.Peers, errs = append(change.Peers, p), errors.Join(errs, err)
	}
	for key := range was.Peers {
		if _, stays := want.Peers[key]; !stays {
			add(key, wgtypes.PeerConfig{Remove: true})
		}
	}
	for key, p := range want.Peers {
		old, known := was.Peers[key]
		if known && old.Endpoint == p.Endpoint && slices.Equal(old.Routes, p.Routes) {
			continue
		}
		config := wgtypes.PeerConfig{ReplaceAllowedIPs: true, PersistentKeepaliveInterval: new(keepalive)}
		if old.Endpoint != p.Endpoint { // Behind NAT it is better known from its packets.
			config.Endpoint = net.UDPAddrFromAddrPort(p.Endpoint)
		}
		for _, route := range p.Routes {
			config.AllowedIPs = append(config.AllowedIPs, *ipNet(route))
		}
		add(key, config)
	}
	return change, errs
}

func (t *Tunnel) route(c Config) error {
	link, err := t.links.LinkByName(dataplane.Tunnel)
	if err != nil {
		return err
	}
	return errors.Join(
		t.links.LinkSetMTU(link, c.MTU),
		t.links.AddrReplace(link, &netlink.Addr{IPNet: ipNet(c.Addr)}),
		t.links.LinkSetUp(link),
		t.links.RouteReplace(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(c.Containers), Src: c.Addr.Addr().AsSlice(), Scope: netlink.SCOPE_LINK}),
	)
}

// Close leaves the link. The kernel's goes on carrying packets.
func (t *Tunnel) Close() (err error) {
	if t.control != nil {
		err = t.control.Close()
	}
	if t.userspace != nil {
		t.userspace.close()
	}
	return err
}
