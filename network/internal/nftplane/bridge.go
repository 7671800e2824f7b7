package nftplane

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
)

// Connect implements [dataplane.Plane]. It has the frames for addr routed.
//
// A permanent entry in the bridge's database makes a MAC the host's own: frames
// from ports go up to the host, while the host's still leave by the entry's
// port. That also holds for what br_netfilter has translated and would bridge.
// To rewrite the MAC instead is not allowed in a user namespace.
func (p *Plane) Connect(addr netip.Addr, veth netlink.Link) error {
	if p.sets != nil && p.endpoints[addr] == nil {
		b := p.begin()
		b.replace(nil, []element{member(p.sets.ports, portName(addr))})
		if err := b.commit(); err != nil {
			return explain("guard "+dataplane.Veth(addr), err)
		}
	}
	return route(p.handle, addr, veth)
}

// Join does the part of Connect without which a new veth could not be reached,
// if a Plane has the bridge in the calling thread's namespace.
func Join(h *netlink.Handle, addr netip.Addr, veth netlink.Link) error {
	if !proxiesARP() {
		return nil
	}
	return route(h, addr, veth)
}

func route(h *netlink.Handle, addr netip.Addr, veth netlink.Link) error {
	// A port that learns would log each frame from one of the host's MACs.
	err := h.LinkSetLearning(veth, false)
	if err == nil {
		err = h.NeighSet(ownedMAC(addr, veth))
	}
	if err != nil {
		return fmt.Errorf("route the frames for %s: %w", addr, err)
	}
	return nil
}

func ownedMAC(addr netip.Addr, veth netlink.Link) *netlink.Neigh {
	return &netlink.Neigh{
		Family: unix.AF_BRIDGE, LinkIndex: veth.Attrs().Index, HardwareAddr: dataplane.MAC(addr),
		Flags: netlink.NTF_MASTER, State: netlink.NUD_PERMANENT,
	}
}

// proxyARP has the gateway answer for its neighbours, whose own answers go up
// to the host like their other frames.
const proxyARP = "/proc/sys/net/ipv4/conf/" + dataplane.Bridge + "/proxy_arp_pvlan"

func proxiesARP() bool {
	value, _ := os.ReadFile(proxyARP)
	return string(value) == "1\n"
}

func setProxyARP(on bool) error {
	if proxiesARP() == on {
		return nil
	}
	value := "0"
	if on {
		value = "1"
	}
	if err := os.WriteFile(proxyARP, []byte(value), 0); err != nil {
		return fmt.Errorf("set proxy ARP on %s: %w", dataplane.Bridge, err)
	}
	return nil
}

// prepareBridge must be called on a thread in the bridge's namespace.
func prepareBridge(h *netlink.Handle) error {
	// Unless the bridge is to forward frames for LLDP's MAC, it hands them to
	// the port's own IP stack, whatever they hold, and no rule sees them.
	const lldp = 1 << 0x0e
	if err := setProxyARP(true); err != nil {
		return err
	}
	return forwardLinkLocal(h, lldp)
}

func forwardLinkLocal(h *netlink.Handle, mask uint16) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = dataplane.Bridge
	if err := h.LinkModify(&netlink.Bridge{LinkAttrs: attrs, GroupFwdMask: &mask}); err != nil {
		return fmt.Errorf("set group_fwd_mask of %s: %w", dataplane.Bridge, err)
	}
	return nil
}

// restoreBridge undoes Connect and prepareBridge, in the calling thread's namespace.
func restoreBridge() error {
	h, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	defer h.Close()
	links, err := h.LinkList()
	for errors.Is(err, netlink.ErrDumpInterrupted) {
		links, err = h.LinkList()
	}
	if err != nil {
		return fmt.Errorf("list the ports of %s: %w", dataplane.Bridge, err)
	}
	i := slices.IndexFunc(links, func(link netlink.Link) bool { return link.Attrs().Name == dataplane.Bridge })
	if i < 0 {
		return nil
	}
	bridge := links[i].Attrs().Index
	for _, link := range links {
		addr := portAddress(link.Attrs().Name)
		if link.Attrs().MasterIndex != bridge || !addr.IsValid() {
			continue
		}
		err := h.NeighDel(ownedMAC(addr, link))
		if err == nil || errors.Is(err, unix.ENOENT) {
			err = h.LinkSetLearning(link, true)
		}
		if err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("bridge the frames for %s: %w", addr, err)
		}
	}
	if err := forwardLinkLocal(h, 0); err != nil {
		return err
	}
	return setProxyARP(false)
}

// portAddress is the inverse of [dataplane.Veth]. For other names it returns
// the zero address.
func portAddress(name string) netip.Addr {
	ip, err := hex.DecodeString(strings.TrimPrefix(name, "veth"))
	if addr := addrFrom(ip); err == nil && addr.Is4() && dataplane.Veth(addr) == name {
		return addr
	}
	return netip.Addr{}
}
