package network

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/netns"
	"yoq/network/internal/nettest"
)

var (
	must = nettest.Must

	// The two ends of the link between the host and the outside.
	hostAddr    = netip.MustParseAddr("192.0.2.2")
	outsideAddr = netip.MustParseAddr("192.0.2.1")
	localhost   = netip.MustParseAddr("127.0.0.1")

	driverGateway = netip.MustParseAddr("10.0.2.2")
)

// patience bounds what should succeed, and silence what should never happen.
const patience, silence = 10 * time.Second, 300 * time.Millisecond

type mode struct {
	name          string
	rootless, bpf bool
}

var (
	asRoot   = mode{"root", false, true}
	rootless = mode{"rootless", true, false}
	// confined is rootless with the programs that the loader gives. To load
	// them the test stays root; the end-to-end tests have the real loader.
	confined = mode{"confined", true, true}
)

// loaderFunc stands where the loader's client does.
type loaderFunc func(bpf.NetworkConfig) (*ebpf.Collection, error)

func (f loaderFunc) LoadNetwork(cfg bpf.NetworkConfig) (*ebpf.Collection, error) { return f(cfg) }

func (m mode) config(registry *Registry) Config {
	cfg := Config{Registry: registry, Rootless: m.rootless, Log: slog.New(slog.NewTextHandler(os.Stderr, nil))}
	if m == confined {
		cfg.Loader = loaderFunc(bpf.LoadNetwork)
	}
	return cfg
}

// world is a host in namespaces of the test's own.
type world struct {
	*testing.T
	mode
	registry *Registry
	host     *Host
	self     node // The host.
}

// inAllModes runs test in each mode, with the network not yet up.
func inAllModes(t *testing.T, test func(w *world)) {
	t.Parallel()
	inEachModeAlone(t, test)
}

// inEachModeAlone is inAllModes for a test that others would disturb.
func inEachModeAlone(t *testing.T, test func(w *world)) {
	for _, m := range []mode{asRoot, rootless, confined} {
		t.Run(m.name, func(t *testing.T) { inMode(t, m, test) })
	}
}

func inMode(t *testing.T, m mode, test func(w *world)) {
	ns := nettest.Root
	if !m.bpf {
		ns = nettest.Rootless
	}
	nettest.Run(t, ns, func(t *testing.T) { test(newWorld(t, m)) })
}

func newWorld(t *testing.T, m mode) *world {
	registry, err := OpenRegistry(t.TempDir())
	must(t, err)
	ns, err := netns.Current()
	must(t, err)
	return &world{T: t, mode: m, registry: registry, self: node{T: t, ns: ns, dialer: &net.Dialer{}}}
}

// inMemory puts the empty registry on a tmpfs, where it belongs.
func (w *world) inMemory() {
	must(w, unix.Mount("tmpfs", w.registry.dir, "tmpfs", 0, ""))
	w.Cleanup(func() { must(w, unix.Unmount(w.registry.dir, unix.MNT_DETACH)) })
	_, err := OpenRegistry(w.registry.dir)
	must(w, err)
}

func (w *world) up() { w.takeOver(nil) }

func (w *world) takeOver(ns *os.File) {
	w.Helper()
	cfg := w.config(w.registry)
	cfg.Namespace = ns
	host, err := Up(cfg)
	must(w, err)
	w.Cleanup(func() { must(w, host.Close()) })
	w.host = host
}

// closeHost leaves the kernel on its own, and returns what brings another Host up.
func (w *world) closeHost() (reopen func()) {
	w.Helper()
	ns, err := os.Open(fmt.Sprint("/proc/self/fd/", w.host.Namespace().Fd()))
	must(w, errors.Join(err, w.host.Close()))
	return func() {
		w.Helper()
		defer ns.Close()
		w.takeOver(ns)
	}
}

// update changes n's endpoint.
func (w *world) update(n node, change func(*Endpoint)) Endpoint {
	w.Helper()
	ep, err := w.registry.Update(n.Owner, change)
	must(w, errors.Join(err, w.host.Sync(n.Owner)))
	return ep
}

func (w *world) ports(specs ...string) (ports []Port) {
	w.Helper()
	for _, spec := range specs {
		parsed, err := ParsePorts(spec)
		must(w, err)
		ports = append(ports, parsed...)
	}
	return ports
}

// publish reserves and syncs an endpoint whose name is its owner's.
func (w *world) publish(name string, specs ...string) (Endpoint, error) {
	w.Helper()
	_, err := w.registry.Reserve(name, []string{name}, w.ports(specs...))
	must(w, err)
	if err := w.host.Sync(name); err != nil {
		return Endpoint{}, err
	}
	return w.registry.Lookup(name)
}

// launch does to the network what starting a container does.
func (w *world) launch(name string, specs ...string) node {
	w.Helper()
	ep, err := w.publish(name, specs...)
	must(w, err)
	n := w.newNode()
	n.Endpoint = ep
	must(w, errors.Join(Plug(w.host.Namespace(), n.ns, ep), w.host.Sync(name)))
	return n
}

func (w *world) remove(n node) {
	w.Helper()
	must(w, n.ns.Close())
	must(w, w.registry.Release(n.Owner))
	must(w, w.host.Sync(n.Owner))
}

func (w *world) newNode() node {
	ns, err := netns.New()
	must(w, err)
	w.Cleanup(func() { _ = ns.Close() })
	return node{T: w.T, ns: ns, dialer: netns.Dialer(ns)}
}

// connectOutside gives the host a default route, to another machine.
func (w *world) connectOutside() node {
	outside := w.newNode()
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerNamespace = "wan0", "wan1", netlink.NsFd(outside.ns.Fd())
	must(w, netlink.LinkAdd(veth))
	raise := func(name string, addr netip.Addr) error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		ipnet := &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(24, 32)}
		return errors.Join(netlink.AddrAdd(link, &netlink.Addr{IPNet: ipnet}), netlink.LinkSetUp(link))
	}
	must(w, raise("wan0", hostAddr))
	outside.do(func() error { return raise("wan1", outsideAddr) })
	must(w, awaitOperational(&netlink.Handle{}, veth))
	must(w, netlink.RouteAdd(&netlink.Route{Gw: outsideAddr.AsSlice()}))
	return outside
}

// upstream starts a name server on the host's addr that knows only
// "example.test" and a large "big.test", and lists it alone in resolv.conf.
func (w *world) upstream(addr, answer string) {
	handler := dns.HandlerFunc(func(rw dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		name := query.Question[0].Name
		count := map[string]int{"example.test.": 1, "big.test.": 100}[strings.ToLower(name)]
		if count == 0 {
			reply.Rcode = dns.RcodeNameError
		}
		for range count {
			reply.Answer = append(reply.Answer, &dns.A{
				Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeA, Class: dns.ClassINET}, A: net.ParseIP(answer),
			})
		}
		if rw.LocalAddr().Network() == "udp" {
			reply.Truncate(dns.MinMsgSize)
		}
		_ = rw.WriteMsg(reply)
	})
	udp, err := net.ListenPacket("udp", addr+":53")
	must(w, err)
	tcp, err := net.Listen("tcp", addr+":53")
	must(w, err)
	go func() { _ = dns.ActivateAndServe(nil, udp, handler) }()
	go func() { _ = dns.ActivateAndServe(tcp, nil, handler) }()
	w.setResolvConf("nameserver " + addr + "\n")
}

func (w *world) setResolvConf(text string) {
	path := filepath.Join(w.TempDir(), "resolv.conf")
	must(w, os.WriteFile(path, []byte(text), 0o644))
	must(w, unix.Mount(path, "/etc/resolv.conf", "", unix.MS_BIND, ""))
	w.Cleanup(func() { must(w, unix.Unmount("/etc/resolv.conf", unix.MNT_DETACH)) })
}

func (w *world) eventually(what string, done func() bool) {
	w.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatalf("gave up waiting until %s", what)
		}
	}
}

// node is a network namespace: a container, the host or the outside.
type node struct {
	*testing.T
	Endpoint
	ns     *os.File
	dialer *net.Dialer
}

func (n node) do(fn func() error) {
	n.Helper()
	must(n, netns.Do(n.ns, fn))
}

func (n node) listen(port uint16) (l net.Listener) {
	n.Helper()
	n.do(func() (err error) {
		l, err = net.Listen("tcp4", fmt.Sprintf(":%d", port))
		return err
	})
	n.Cleanup(func() { _ = l.Close() })
	return l
}

// serve greets TCP and UDP clients of port with "<owner> <client's address>".
// It returns a function that stops it.
func (n node) serve(port uint16) (stop func()) {
	n.Helper()
	return n.serveAt(netip.IPv4Unspecified(), port)
}

func (n node) serveAt(addr netip.Addr, port uint16) (stop func()) {
	n.Helper()
	at := netip.AddrPortFrom(addr, port).String()
	greeting := func(client net.Addr) []byte {
		return fmt.Appendf(nil, "%s %s", n.Owner, netip.MustParseAddrPort(client.String()).Addr())
	}
	var tcp net.Listener
	var udp net.PacketConn
	n.do(func() (err error) {
		if tcp, err = net.Listen("tcp4", at); err == nil {
			udp, err = net.ListenPacket("udp4", at)
		}
		return err
	})
	go func() {
		for conn, err := tcp.Accept(); err == nil; conn, err = tcp.Accept() {
			_, _ = conn.Write(greeting(conn.RemoteAddr()))
			_ = conn.Close()
		}
	}()
	go func() {
		buf := make([]byte, 1<<16)
		for _, client, err := udp.ReadFrom(buf); err == nil; _, client, err = udp.ReadFrom(buf) {
			_, _ = udp.WriteTo(greeting(client), client)
		}
	}()
	stop = func() { _, _ = tcp.Close(), udp.Close() }
	n.Cleanup(stop)
	return stop
}

// udpFlows numbers the source ports. The kernel may pick one twice, and so continue a flow that a test takes for new.
var udpFlows atomic.Int32

func (n node) dial(protocol Protocol, addr netip.Addr, port uint16, limit time.Duration) (net.Conn, error) {
	dialer := *n.dialer
	if protocol == UDP && dialer.LocalAddr == nil {
		dialer.LocalAddr = &net.UDPAddr{Port: 20000 + int(udpFlows.Add(1))%12000}
	}
	// The limit is for the answer. It begins with the socket, so that a stall cannot keep the first packet from being sent.
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var deadline time.Time
	dialer.Control = func(network, address string, socket syscall.RawConn) (err error) {
		if n.dialer.Control != nil {
			err = n.dialer.Control(network, address, socket)
		}
		deadline = time.Now().Add(limit)
		time.AfterFunc(limit, cancel)
		return err
	}
	conn, err := dialer.DialContext(ctx, string(protocol), netip.AddrPortFrom(addr, port).String())
	if err != nil {
		return nil, err
	}
	return conn, errors.Join(conn.SetReadDeadline(deadline), conn.SetWriteDeadline(time.Now().Add(patience)))
}

// greet returns the greeting of serve. It sends a single datagram for UDP.
func (n node) greet(protocol Protocol, addr netip.Addr, port uint16, limit time.Duration) (string, error) {
	conn, err := n.dial(protocol, addr, port, limit)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close() }()
	if protocol == UDP {
		return roundTrip(conn)
	}
	text, err := io.ReadAll(conn)
	return string(text), err
}

func roundTrip(conn net.Conn) (string, error) {
	if _, err := conn.Write([]byte("hello")); err != nil {
		return "", err
	}
	buf := make([]byte, 128)
	size, err := conn.Read(buf)
	return string(buf[:size]), err
}

// reaches checks, over TCP and UDP, that the greeting starts with want.
func (n node) reaches(addr netip.Addr, port uint16, want string) {
	n.Helper()
	for _, protocol := range []Protocol{UDP, TCP} {
		if got, err := n.greet(protocol, addr, port, patience); err != nil || !strings.HasPrefix(got, want) {
			n.Errorf("%s to %s port %d: got %q, %v; want %q", protocol, addr, port, got, err, want)
		}
	}
}

func (n node) cannotReach(addr netip.Addr, port uint16) {
	n.Helper()
	var both sync.WaitGroup
	for _, protocol := range []Protocol{UDP, TCP} {
		both.Go(func() {
			if got, _ := n.greet(protocol, addr, port, silence); got != "" {
				n.Errorf("%s from %s to %s port %d: got %q, want no answer", protocol, n.Owner, addr, port, got)
			}
		})
	}
	both.Wait()
}

func (n node) exchange(protocol Protocol, query *dns.Msg, limit time.Duration) (*dns.Msg, error) {
	conn, err := n.dial(protocol, n.Gateway(), 53, limit)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	client := dns.Client{Timeout: limit}
	reply, _, err := client.ExchangeWithConn(query, &dns.Conn{Conn: conn})
	return reply, err
}

func (n node) ask(protocol Protocol, query *dns.Msg) *dns.Msg {
	n.Helper()
	reply, err := n.exchange(protocol, query, patience)
	must(n, err)
	return reply
}

// resolves checks that name has the address want, or the response code want.
func (n node) resolves(name, want string) {
	n.Helper()
	reply := n.ask(UDP, question(name, dns.TypeA))
	got := dns.RcodeToString[reply.Rcode]
	if len(reply.Answer) > 0 {
		got = reply.Answer[0].(*dns.A).A.String()
	}
	if got != want {
		n.Errorf("%s resolves to %s, want %s", name, got, want)
	}
}

func question(name string, qtype uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype)
}

func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error, want one with %q", parts)
	}
	for _, part := range parts {
		if !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "\n") {
			t.Errorf("error %q, want one line with %q", err, part)
		}
	}
}
