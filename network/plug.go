package network

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/netns"
	"yoq/network/internal/dataplane"
	"yoq/network/internal/nftplane"
)

const (
	containerLink = "eth0"
	loopbackIndex = 1    // In every namespace.
	maxPorts      = 1023 // On one Linux bridge.
)

// Plug joins containerNS to the bridge in bridgeNS: it gets eth0, with ep's
// address and a default route, and a working loopback. When Plug returns, the
// link carries packets both ways. Rules and services may not hold for it until
// [Host.Guard] or the next [Host.Sync]: let nothing in containerNS send before.
//
// Plug changes nothing in a namespace that is plugged in already, and finishes
// the work of a Plug that was killed. Whether it succeeds or fails, what it
// made goes away with containerNS.
func Plug(bridgeNS, containerNS *os.File, ep Endpoint) error {
	if !ep.subnet().Contains(ep.Addr) {
		return fmt.Errorf("connect to %s: address %s is outside %s", bridgeName, ep.Addr, ep.subnet())
	}
	err := netns.Do(containerNS, func() error {
		// A netlink socket stays in the namespace it was opened in.
		inside, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer inside.Close()
		if err := disableIPv6("default"); err != nil {
			return err
		}
		if err := netns.Enter(bridgeNS); err != nil {
			return err
		}
		outside, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer outside.Close()
		return cable{inside, outside, containerNS, ep}.plug()
	})
	if err != nil {
		return fmt.Errorf("connect to %s: %w", bridgeName, err)
	}
	return nil
}

// Loopback brings up the loopback link of containerNS, and nothing else.
func Loopback(containerNS *os.File) error {
	if err := netns.Do(containerNS, func() error { return netlink.LinkSetUp(loopback()) }); err != nil {
		return fmt.Errorf("bring up loopback: %w", err)
	}
	return nil
}

func loopback() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: loopbackIndex}}
}

// cable is a veth pair being laid, by a thread in the bridge's namespace.
type cable struct {
	inside, outside *netlink.Handle
	containerNS     *os.File
	ep              Endpoint
}

func (c cable) plug() error {
	bridge, err := c.outside.LinkByName(bridgeName)
	if err != nil {
		return fmt.Errorf("find the bridge: %w", err)
	}
	veth, err := c.create(bridge.Attrs().Index)
	if err != nil {
		return fmt.Errorf("create veth: %w", err)
	}
	if err := c.join(veth, bridge); err != nil {
		return err
	}
	// eth0 comes up second. It then has carrier at once and can send, so
	// only the bridge's side has to be waited for.
	if err := c.configure(); err != nil {
		return err
	}
	if err := awaitOperational(c.outside, veth); err != nil {
		return err
	}
	// The bridge has no carrier of its own until its first port forwards.
	return awaitOperational(c.outside, bridge)
}

// create returns the bridge's end of the pair.
func (c cable) create(bridgeIndex int) (netlink.Link, error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = dataplane.Veth(c.ep.Addr), c.ep.MTU
	if bridgeIndex == bpf.LowestConfinedLink {
		attrs.Index = bridgeIndex + int(numberOf(c.ep.Addr)-numberOf(c.ep.subnet().Addr()))
	}
	// Unless told, veth makes a queue for each CPU and drops all but one,
	// which waits for an RCU grace period.
	attrs.NumTxQueues, attrs.NumRxQueues = 1, 1
	veth := netlink.NewVeth(attrs)
	veth.PeerName = containerLink
	veth.PeerHardwareAddr = dataplane.MAC(c.ep.Addr)
	veth.PeerNamespace = netlink.NsFd(c.containerNS.Fd())

	if err := c.outside.LinkAdd(veth); !errors.Is(err, unix.EEXIST) {
		return veth, err
	}
	_, innerErr := c.inside.LinkByName(containerLink)
	if outer, err := c.outside.LinkByName(attrs.Name); err == nil && innerErr == nil {
		return outer, nil
	}
	// One end alone leads to a namespace that the kernel has yet to reap: a
	// restarted container's, or a rootless bridge's whose holders were killed.
	stale := attrs.Name
	if holder, err := c.outside.LinkByIndex(attrs.Index); attrs.Index != 0 && err == nil { // It may be named for an earlier subnet.
		stale = holder.Attrs().Name
	}
	if err := errors.Join(deleteLink(c.outside, stale), deleteLink(c.outside, attrs.Name), deleteLink(c.inside, containerLink)); err != nil {
		return nil, err
	}
	return veth, c.outside.LinkAdd(veth)
}

func (c cable) join(veth, bridge netlink.Link) error {
	if veth.Attrs().Flags&net.FlagUp == 0 {
		if err := disableIPv6(veth.Attrs().Name); err != nil {
			return err
		}
	}
	err := c.outside.LinkSetMaster(veth, bridge)
	if errors.Is(err, unix.EXFULL) {
		return fmt.Errorf("a Linux bridge holds at most %d containers; stop some, or use --network host or none", maxPorts)
	}
	if err == nil {
		err = nftplane.Join(c.outside, c.ep.Addr, veth)
	}
	if err == nil {
		err = c.outside.LinkSetUp(veth)
	}
	if err != nil {
		return fmt.Errorf("join %s to the bridge: %w", veth.Attrs().Name, err)
	}
	return nil
}

func (c cable) configure() error {
	if err := c.inside.LinkSetUp(loopback()); err != nil {
		return fmt.Errorf("bring up loopback: %w", err)
	}
	eth0, err := c.inside.LinkByName(containerLink)
	if err == nil {
		err = c.inside.LinkSetUp(eth0)
	}
	if err != nil {
		return fmt.Errorf("bring up %s: %w", containerLink, err)
	}
	if err := c.inside.AddrAdd(eth0, &netlink.Addr{IPNet: onSubnet(c.ep.subnet(), c.ep.Addr)}); ignoreExisting(err) != nil {
		return fmt.Errorf("add address %s: %w", c.ep.Addr, err)
	}
	route := &netlink.Route{LinkIndex: eth0.Attrs().Index, Gw: c.ep.Gateway().AsSlice()}
	if err := c.inside.RouteAdd(route); ignoreExisting(err) != nil {
		return fmt.Errorf("add default route: %w", err)
	}
	return nil
}

// awaitOperational returns once the kernel has acted on link's carrier. It
// does that in a background worker, and until then drops packets; a lost ARP
// request costs a container's first connection a whole second.
//
// Since Linux 6.8 asking for a link makes the worker's job happen at once, so
// only older kernels get as far as waiting.
func awaitOperational(h *netlink.Handle, link netlink.Link) error {
	const patience = 5 * time.Second
	var events *nl.NetlinkSocket
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		current, err := h.LinkByIndex(link.Attrs().Index)
		if err != nil {
			return fmt.Errorf("wait for %s: %w", link.Attrs().Name, err)
		}
		if state := current.Attrs().OperState; state == netlink.OperUp || state == netlink.OperUnknown {
			return nil
		}
		if events != nil {
			// Any event, overrun or timeout is a reason to look again.
			_, _, _ = events.Receive()
			continue
		}
		if events, err = nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK); err != nil {
			return fmt.Errorf("wait for %s: %w", link.Attrs().Name, err)
		}
		defer events.Close()
		if err := events.SetReceiveTimeout(&unix.Timeval{Sec: 1}); err != nil {
			return err
		}
	}
	return fmt.Errorf("%s did not come up in %s; see whether a network manager is taking it down", link.Attrs().Name, patience)
}

// deleteLink deletes the named link unless it is gone, or goes meanwhile.
func deleteLink(h *netlink.Handle, name string) error {
	link, err := h.LinkByName(name)
	if err == nil {
		err = h.LinkDel(link)
	}
	if err != nil && !errors.Is(err, unix.ENODEV) && !errors.As(err, &netlink.LinkNotFoundError{}) {
		return fmt.Errorf("delete link %s: %w", name, err)
	}
	return nil
}

func ignoreExisting(err error) error {
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	return err
}
