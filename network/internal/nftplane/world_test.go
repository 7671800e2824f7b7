package nftplane

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/internal/netns"
	"yoq/network/internal/dataplane"
	"yoq/network/internal/firewall"
	"yoq/network/internal/nettest"
)

var (
	subnet  = netip.MustParsePrefix("10.42.0.0/16")
	gateway = dataplane.Gateway(subnet)
	virtual = netip.MustParseAddr("10.43.0.1")
	must    = nettest.Must
)

const (
	echoPort = 7000
	patience = 20 * time.Second
)

type (
	endpoints = map[netip.Addr]*dataplane.Endpoint
	services  = map[netip.Addr]*dataplane.Service
)

// A world is a bridge in the test's namespace, and a Plane on it.
type world struct {
	*testing.T
	plane  *Plane
	bridge netlink.Link
	last   netip.Addr
}

// A node is a namespace that answers UDP on echoPort with "OWN-ADDRESS CLIENT-ADDRESS".
type node struct {
	addr netip.Addr
	ns   *os.File
}

func inWorld(t *testing.T, ns nettest.Namespaces, body func(*world)) {
	nettest.Run(t, ns, func(t *testing.T) {
		w := &world{T: t, last: gateway}
		w.bridge = &netlink.Bridge{
			LinkAttrs:         netlink.LinkAttrs{Name: dataplane.Bridge, HardwareAddr: dataplane.MAC(gateway)},
			MulticastSnooping: new(false),
		}
		must(t, netlink.LinkAdd(w.bridge))
		must(t, configure(dataplane.Bridge, gateway))
		must(t, os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0))
		table, err := firewall.Open(subnet, netip.Prefix{}, false)
		must(t, err)
		must(t, table.Install(firewall.Host{}, nil))
		w.reopen()
		body(w)
	})
}

func configure(name string, addr netip.Addr) error {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return err
	}
	if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(subnet.Bits(), 32)}}); err != nil {
		return err
	}
	return netlink.LinkSetUp(link)
}

// reopen replaces the Plane with one that has yet to take over.
func (w *world) reopen() {
	w.Helper()
	if w.plane != nil {
		must(w, w.plane.Close())
	}
	var err error
	w.plane, err = Open(subnet, subnet)
	must(w, err)
}

func (w *world) apply(e endpoints, s services) {
	w.Helper()
	must(w, w.plane.Apply(dataplane.Change{Endpoints: e, Services: s}))
}

func (w *world) counters() dataplane.Counters {
	w.Helper()
	c, err := w.plane.Counters()
	must(w, err)
	return c
}

// add returns a new node that is an endpoint with no rules.
func (w *world) add() node {
	w.Helper()
	n, veth := w.plug()
	w.apply(endpoints{n.addr: {}}, nil)
	must(w, w.plane.Connect(n.addr, veth))
	return n
}

func (w *world) plug() (node, netlink.Link) {
	w.Helper()
	w.last = w.last.Next()
	ns, err := netns.New()
	must(w, err)
	n := node{w.last, ns}
	w.Cleanup(func() { ns.Close() })

	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.MasterIndex, veth.Flags = dataplane.Veth(n.addr), w.bridge.Attrs().Index, net.FlagUp
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = "eth0", dataplane.MAC(n.addr), netlink.NsFd(ns.Fd())
	must(w, netlink.LinkAdd(veth))
	must(w, netns.Do(ns, func() error {
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", []byte("1"), 0)
		if err := configure("eth0", n.addr); err != nil {
			return err
		}
		if err := netlink.RouteAdd(&netlink.Route{Gw: gateway.AsSlice()}); err != nil {
			return err
		}
		return w.serve(n.addr, echoPort)
	}))
	w.eventually("the link is up", func() bool {
		port, _ := netlink.LinkByName(veth.Name)
		bridge, _ := netlink.LinkByName(dataplane.Bridge)
		return port.Attrs().OperState == netlink.OperUp && bridge.Attrs().OperState != netlink.OperDown
	})
	return n, veth
}

func (w *world) serve(own netip.Addr, port int) error {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{Port: port})
	if err != nil {
		return err
	}
	w.Cleanup(func() { conn.Close() })
	go func() {
		for {
			_, client, err := conn.ReadFromUDPAddrPort(make([]byte, 1))
			if err != nil {
				return
			}
			_, _ = conn.WriteToUDPAddrPort(fmt.Append(nil, own, client.Addr()), client)
		}
	}()
	return nil
}

func (w *world) eventually(what string, ok func() bool) {
	w.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (w *world) dial(from node, to netip.Addr) net.Conn {
	w.Helper()
	conn, err := netns.Dialer(from.ns).Dial("udp4", netip.AddrPortFrom(to, echoPort).String())
	must(w, err)
	w.Cleanup(func() { conn.Close() })
	return conn
}

func (w *world) send(conn net.Conn) {
	w.Helper()
	_, err := conn.Write([]byte("?"))
	must(w, err)
}

func (w *world) inject(from node, frame []byte) {
	w.Helper()
	must(w, netns.Do(from.ns, func() error {
		link, err := netlink.LinkByName("eth0")
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return errors.Join(unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index}), unix.Close(fd))
	}))
}

// ask returns who answered, and whom it saw.
func (w *world) ask(conn net.Conn) (server, client netip.Addr) {
	w.Helper()
	w.send(conn)
	must(w, conn.SetReadDeadline(time.Now().Add(patience)))
	answer := make([]byte, 64)
	n, err := conn.Read(answer)
	must(w, err)
	own, seen, _ := strings.Cut(string(answer[:n]), " ")
	return netip.MustParseAddr(own), netip.MustParseAddr(seen)
}

func (w *world) wantAnswer(conn net.Conn, server, client netip.Addr) {
	w.Helper()
	if gotServer, gotClient := w.ask(conn); gotServer != server || gotClient != client {
		w.Fatalf("%s answered and saw %s; want %s and %s", gotServer, gotClient, server, client)
	}
}

// wantDrop waits for send to add to a count of from's drops.
func (w *world) wantDrop(from node, reason dataplane.Reason, send func()) {
	w.Helper()
	drops := func() uint64 { return w.counters().Endpoints[from.addr].Drops[reason] }
	before := drops()
	send()
	w.eventually("a packet is dropped as "+string(reason), func() bool { return drops() > before })
}

func (w *world) wantDenied(from node, conn net.Conn) {
	w.Helper()
	w.wantDrop(from, dataplane.Denied, func() { w.send(conn) })
}

func deny(addr netip.Addr) dataplane.Rule { return dataplane.Rule{To: netip.PrefixFrom(addr, 32)} }

func allow(addr netip.Addr) dataplane.Rule {
	return dataplane.Rule{To: netip.PrefixFrom(addr, 32), Allow: true}
}

var denyAll = dataplane.Rule{To: netip.MustParsePrefix("0.0.0.0/0")}

func backedBy(nodes ...node) *dataplane.Service {
	var s dataplane.Service
	for _, n := range nodes {
		s.Backends = append(s.Backends, n.addr)
	}
	return &s
}
