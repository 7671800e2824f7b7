package network

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/netns"
	"yoq/network/internal/dataplane"
	"yoq/network/internal/firewall"
	"yoq/network/internal/relay"
	"yoq/network/internal/resolver"
)

// A binding is a port of the host, and the endpoints behind it.
//
// It has a relay, which reserves the port and serves the clients that NAT
// cannot: those on loopback, on IPv6 and on the bridge itself. As root, a
// forward lets the kernel carry all others. Rootless, it leads the bridge's
// clients to a second relay, at the gateway.
type binding struct {
	port     Port    // As bound. Each target has a container port of its own.
	claims   []claim // Those that lead here; the first is for port.
	targets  *relay.Pool
	relays   []*relay.Relay
	onBridge netip.AddrPort // The second relay.
}

func (b *binding) close() (err error) {
	for _, r := range b.relays {
		err = errors.Join(err, r.Close())
	}
	return err
}

// hostPort reports false if the kernel has no part in b.
func (b *binding) hostPort() (_ firewall.HostPort, forwarded bool) {
	port, ip := firewall.HostPort{UDP: b.port.Protocol == UDP, Port: b.port.Host}, b.port.HostIP
	if !ip.IsValid() || ip == netip.IPv4Unspecified() {
		return port, true
	}
	port.IP = ip
	return port, ip.Is4() && !ip.IsLoopback()
}

func forwardsOf(bindings []*binding) (forwards []firewall.Forward) {
	for _, b := range bindings {
		if port, forwarded := b.hostPort(); forwarded {
			forwards = append(forwards, b.forward(port))
		}
	}
	return forwards
}

func (b *binding) forward(port firewall.HostPort) firewall.Forward {
	f := firewall.Forward{HostPort: port}
	if b.onBridge.IsValid() {
		f.Targets = []netip.AddrPort{b.onBridge}
		return f
	}
	for _, t := range b.targets.Targets() {
		if t.Ready {
			f.Targets = append(f.Targets, t.Addr)
		} else {
			f.Draining = append(f.Draining, t.Addr)
		}
	}
	return f
}

// admit refuses an owner for whom b has no room.
func (b *binding) admit(owner string) error {
	others := slices.DeleteFunc(b.targets.Targets(), func(t relay.Target) bool { return t.Owner == owner })
	if len(others) >= dataplane.MaxBackends {
		return fmt.Errorf("host port %d is full at %d containers; stop one", b.port.Host, dataplane.MaxBackends)
	}
	return nil
}

// bind takes the first of port's host ports that is free. It has no targets yet.
func (h *Host) bind(port Port, shared bool) (*binding, error) {
	try := port
	try.HostLast = 0
	for {
		b, err := h.listen(try, shared)
		if err == nil {
			return b, nil
		}
		if try.Host >= port.HostLast || !errors.Is(err, unix.EADDRINUSE) {
			return nil, h.explainBind(port, err)
		}
		try.Host++
	}
}

func (h *Host) listen(port Port, shared bool) (*binding, error) {
	b := &binding{port: port, targets: relay.NewPool(&h.tally, shared)}
	cfg := relay.Config{
		UDP:     port.Protocol == UDP,
		IP:      port.HostIP,
		Port:    port.Host,
		Targets: b.targets,
		Admit:   gate{h}.permits,
		Dialer:  h.dialer,
		Open:    &h.relayed,
		Log:     h.log,
	}
	onHost, err := relay.Listen(h.life, cfg)
	if err != nil {
		return nil, err
	}
	b.port.Host = onHost.Port()
	b.relays = []*relay.Relay{onHost}
	if _, forwarded := b.hostPort(); !forwarded || !h.rootless {
		return b, nil
	}

	cfg.IP, cfg.Port = dataplane.Gateway(h.settings.Subnet), 0
	var onBridge *relay.Relay
	if err := netns.Do(h.ns, func() (err error) {
		onBridge, err = relay.Listen(h.life, cfg)
		return err
	}); err != nil {
		return nil, errors.Join(err, b.close())
	}
	b.onBridge = netip.AddrPortFrom(cfg.IP, onBridge.Port())
	b.relays = append(b.relays, onBridge)
	return b, nil
}

func (h *Host) explainBind(port Port, err error) error {
	var errno unix.Errno
	if !errors.As(err, &errno) {
		return fmt.Errorf("publish %s: %w", port, err)
	}
	var remedy string
	switch {
	case errno == unix.EADDRINUSE && port.Host == resolver.Port && !h.rootless:
		remedy = fmt.Sprintf("; a name server has it, as yoq's does on %s, so give the one host address to listen on",
			dataplane.Gateway(h.settings.Subnet))
	case errno == unix.EADDRINUSE:
		remedy = "; pick another host port, or stop " + h.holderOf(port)
	case errno == unix.EADDRNOTAVAIL:
		remedy = "; give one of this host's addresses, or none"
	case errno == unix.EACCES:
		floor, _ := os.ReadFile("/proc/sys/net/ipv4/ip_unprivileged_port_start")
		remedy = fmt.Sprintf("; ports below %s are reserved: pick a higher one or lower the sysctl net.ipv4.ip_unprivileged_port_start",
			strings.TrimSpace(string(floor)))
	case errno == unix.EMFILE:
		remedy = "; publish fewer ports or raise the limit on open files"
	}
	return fmt.Errorf("publish %s: %w%s", port, errno, remedy)
}

func (h *Host) holderOf(port Port) string {
	for owner, p := range h.published {
		if m := h.served[owner]; m != nil && len(m.Names) > 0 && slices.ContainsFunc(p.ports, func(held Port) bool {
			return held.Host == port.Host && held.Protocol == port.Protocol
		}) {
			return "container " + m.Names[0]
		}
	}
	return "the program that has it"
}
