package network

import (
	"errors"
	"fmt"
	"io/fs"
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

// A publication is one endpoint's ports, bound on the host.
//
// Each has a relay, which reserves the port and serves the clients that NAT
// cannot: those on loopback, on IPv6 and on the bridge itself. As root,
// forwards let the kernel carry all others. Rootless, they lead the bridge's
// clients to a second relay, at the gateway.
type publication struct {
	addr     netip.Addr
	ports    []Port // With the host ports as bound.
	relays   []*relay.Relay
	forwards []firewall.Forward
}

func (p *publication) close() (err error) {
	for _, r := range p.relays {
		err = errors.Join(err, r.Close())
	}
	return err
}

// installFirewall replaces the nftables table with one for what is published.
func (h *Host) installFirewall() error { return h.firewall.Install(h.firewallHost(), h.forwards()) }

func (h *Host) firewallHost() firewall.Host {
	return firewall.Host{Addrs: h.view.Addrs, Source: h.view.Source, XDPLink: h.kernel.XDPLink}
}

func (h *Host) forwards() (all []firewall.Forward) {
	for _, p := range h.published {
		all = append(all, p.forwards...)
	}
	return all
}

func (h *Host) syncPorts(ep Endpoint) error {
	if old := h.published[ep.Owner]; old != nil && old.addr == ep.Addr && slices.Equal(old.ports, ep.Ports) {
		return nil
	}
	if err := h.unpublish(ep.Owner); err != nil || len(ep.Ports) == 0 {
		return err
	}
	p, err := h.bind(ep)
	if errors.Is(err, unix.EADDRINUSE) && h.withdrawReleased() {
		p, err = h.bind(ep)
	}
	if err != nil {
		return err
	}
	h.published[ep.Owner] = p
	if err := h.firewall.Add(p.forwards); err != nil {
		return err
	}
	h.mapPorts(p.forwards)
	return h.steer()
}

func (h *Host) unpublish(owner string) error {
	p := h.published[owner]
	if p == nil {
		return nil
	}
	delete(h.published, owner)
	return errors.Join(h.unmapPorts(p.forwards), h.firewall.Remove(p.forwards), p.close())
}

// withdrawReleased frees the ports of owners whose command was killed between
// Release and Sync, and reports whether there were any.
func (h *Host) withdrawReleased() (found bool) {
	for owner := range h.published {
		if _, err := h.registry.Lookup(owner); !errors.Is(err, fs.ErrNotExist) {
			continue
		}
		found = true
		if err := h.withdraw(owner); err != nil {
			h.log.Error("withdraw endpoint", "owner", owner, "error", err)
		}
	}
	return found
}

// bind starts relays for all of ep's ports, or none.
func (h *Host) bind(ep Endpoint) (*publication, error) {
	p := &publication{addr: ep.Addr}
	for _, port := range ep.Ports {
		if err := h.bindPort(p, port); err != nil {
			return nil, errors.Join(err, p.close())
		}
	}
	if !slices.Equal(p.ports, ep.Ports) {
		if _, err := h.registry.Update(ep.Owner, func(ep *Endpoint) { ep.Ports = p.ports }); err != nil {
			return nil, errors.Join(fmt.Errorf("record published ports: %w", err), p.close())
		}
	}
	return p, nil
}

// bindPort adds port to p, on the first host port that is free.
func (h *Host) bindPort(p *publication, port Port) error {
	spare := max(0, int(port.HostLast)-int(port.Host))
	try := port
	try.HostLast = 0
	for {
		err := h.listen(p, try)
		if err == nil {
			return nil
		}
		if spare--; spare < 0 || !errors.Is(err, unix.EADDRINUSE) {
			return h.explainBind(port, err)
		}
		try.Host++
	}
}

// listen adds port to p, or leaves p as it was.
func (h *Host) listen(p *publication, port Port) error {
	cfg := relay.Config{
		UDP:    port.Protocol == UDP,
		IP:     port.HostIP,
		Port:   port.Host,
		Target: netip.AddrPortFrom(p.addr, port.Container),
		Admit:  func(client netip.Addr) bool { return gate{h}.permits(client, p.addr) },
		Dialer: h.dialer,
		Open:   &h.relayed,
		Log:    h.log,
	}
	onHost, err := relay.Listen(h.life, cfg)
	if err != nil {
		return err
	}
	port.Host = onHost.Port()

	everywhere := !port.HostIP.IsValid() || port.HostIP == netip.IPv4Unspecified()
	if everywhere || port.HostIP.Is4() && !port.HostIP.IsLoopback() {
		forward := firewall.Forward{UDP: cfg.UDP, Port: port.Host, Target: cfg.Target}
		if !everywhere {
			forward.IP = port.HostIP
		}
		if h.rootless {
			cfg.IP, cfg.Port = dataplane.Gateway(h.settings.Subnet), 0
			var onBridge *relay.Relay
			if err := netns.Do(h.ns, func() (err error) {
				onBridge, err = relay.Listen(h.life, cfg)
				return err
			}); err != nil {
				return errors.Join(err, onHost.Close())
			}
			forward.Target = netip.AddrPortFrom(cfg.IP, onBridge.Port())
			p.relays = append(p.relays, onBridge)
		}
		p.forwards = append(p.forwards, forward)
	}
	p.relays = append(p.relays, onHost)
	p.ports = append(p.ports, port)
	return nil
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
