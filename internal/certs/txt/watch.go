package txt

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"time"

	"github.com/miekg/dns"

	"yoq/internal/wait"
)

// Watch waits for a record to be served.
type Watch struct {
	Timeout, Interval time.Duration
	// Server, if set, is asked in place of the zone's own servers.
	Server netip.AddrPort
}

// ParseServer parses an address, with or without a port.
func ParseServer(text string) (netip.AddrPort, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.AddrPortFrom(addr, 53), nil
	}
	server, err := netip.ParseAddrPort(text)
	if err != nil {
		return server, fmt.Errorf("bad resolver %.80q; give an address such as 192.0.2.1 or 192.0.2.1:53", text)
	}
	return server, nil
}

// Await returns once every server of the record's zone has it. It asks those
// themselves, since a cache would remember that the record was missing.
func (w Watch) Await(ctx context.Context, r Record) error {
	for deadline := time.Now().Add(w.Timeout); ; {
		err := w.check(ctx, dns.Fqdn(r.Name), r.Value, 0)
		if err == nil {
			return nil
		}
		left := time.Until(deadline)
		if left <= 0 {
			return fmt.Errorf("the record %s did not appear within %s: %w; check the zone, or raise the propagation timeout", r.Name, w.Timeout, err)
		}
		if err := wait.For(ctx, min(w.Interval, left)); err != nil {
			return err
		}
	}
}

// A server is known by one name, at any number of addresses.
type server struct {
	name  string
	addrs []string
}

const maxAliases = 8

func (w Watch) check(ctx context.Context, name, value string, aliases int) error {
	if aliases > maxAliases {
		return errors.New("its CNAME records go round in a circle")
	}
	servers, err := w.serversOf(ctx, name)
	if err != nil {
		return err
	}
	for _, s := range servers {
		reply, err := s.ask(ctx, name, dns.TypeTXT)
		if err != nil {
			return err
		}
		alias, found := "", false
		for _, answer := range reply.Answer {
			switch record := answer.(type) {
			case *dns.TXT:
				found = found || strings.Join(record.Txt, "") == value
			case *dns.CNAME:
				alias = record.Target
			}
		}
		if !found && alias != "" {
			return w.check(ctx, alias, value, aliases+1)
		} else if !found {
			return fmt.Errorf("%s does not have it", s.name)
		}
	}
	return nil
}

// serversOf returns those of the closest zone at or above name.
func (w Watch) serversOf(ctx context.Context, name string) ([]server, error) {
	if w.Server.IsValid() {
		return []server{{w.Server.String(), []string{w.Server.String()}}}, nil
	}
	config, err := dns.ClientConfigFromFile("/etc/resolv.conf")
	if err != nil {
		return nil, err
	}
	system := server{name: "the system's resolver"}
	for _, addr := range config.Servers {
		system.addrs = append(system.addrs, net.JoinHostPort(addr, config.Port))
	}
	for _, start := range dns.Split(name) {
		zone := name[start:]
		reply, err := system.ask(ctx, zone, dns.TypeNS)
		if err != nil {
			return nil, err
		}
		var servers []server
		for _, answer := range reply.Answer {
			if ns, ok := answer.(*dns.NS); ok && strings.EqualFold(ns.Hdr.Name, zone) {
				s := server{name: strings.TrimSuffix(ns.Ns, ".")}
				addrs, _ := net.DefaultResolver.LookupHost(ctx, ns.Ns) // Asking it then fails.
				for _, addr := range addrs {
					s.addrs = append(s.addrs, net.JoinHostPort(addr, "53"))
				}
				servers = append(servers, s)
			}
		}
		if len(servers) > 0 {
			return servers, nil
		}
	}
	return []server{system}, nil
}

// ask takes the first answer from any of the server's addresses.
func (s server) ask(ctx context.Context, name string, kind uint16) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(name, kind).SetEdns0(1232, false)
	err := errors.New("it has no address")
	for _, addr := range s.addrs {
		var reply *dns.Msg
		if reply, _, err = new(dns.Client).ExchangeContext(ctx, query, addr); err == nil && reply.Truncated {
			reply, _, err = (&dns.Client{Net: "tcp"}).ExchangeContext(ctx, query, addr)
		}
		if err == nil {
			return reply, nil
		}
	}
	return nil, fmt.Errorf("ask %s: %w", s.name, err)
}
