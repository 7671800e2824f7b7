package network

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// Protocol is the transport of a published port.
type Protocol string

// The protocols that can be published.
const (
	TCP Protocol = "tcp"
	UDP Protocol = "udp"
)

// Port publishes one port of a container on the host.
type Port struct {
	// HostIP is the address to listen on. Zero means all, IPv4 and IPv6.
	HostIP netip.Addr `json:"host_ip"`
	// Host is the port to listen on. Zero means any free one.
	Host uint16 `json:"host_port"`
	// HostLast, if set, means the first free port from Host to HostLast.
	HostLast  uint16   `json:"host_port_last,omitempty"`
	Container uint16   `json:"container_port"`
	Protocol  Protocol `json:"protocol"`
}

// String formats p as "docker ps" does: "0.0.0.0:8080->80/tcp", or "80/tcp"
// while the host port is still to be picked.
func (p Port) String() string {
	inside := fmt.Sprintf("%d/%s", p.Container, p.Protocol)
	if p.Host == 0 {
		return inside
	}
	ip := p.HostIP
	if !ip.IsValid() {
		ip = netip.IPv4Unspecified()
	}
	outside := netip.AddrPortFrom(ip, p.Host).String()
	if p.HostLast != 0 {
		outside += fmt.Sprintf("-%d", p.HostLast)
	}
	return outside + "->" + inside
}

func (p Port) validate() error {
	switch {
	case p.Protocol != TCP && p.Protocol != UDP:
		return fmt.Errorf("protocol %q is neither tcp nor udp", p.Protocol)
	case p.Container == 0:
		return errors.New("the container port must be from 1 to 65535")
	case p.HostLast != 0 && (p.Host == 0 || p.HostLast < p.Host):
		return fmt.Errorf("%d-%d is not a range of host ports", p.Host, p.HostLast)
	}
	return nil
}

// ParsePorts parses the argument of Docker's -p flag:
//
//	[[address:][host ports]:]container ports[/tcp|/udp]
//
// Ports are a number or a range such as 8000-8009, and an IPv6 address goes
// in brackets. Two ranges pair up. A range of host ports for one container
// port means the first that is free.
func ParsePorts(spec string) ([]Port, error) {
	ports, err := parsePorts(spec)
	if err != nil {
		return nil, fmt.Errorf("invalid port %q: %w; the form is [[address:]host:]container[/udp]", spec, err)
	}
	return ports, nil
}

func parsePorts(spec string) ([]Port, error) {
	port := Port{Protocol: TCP}
	spec, protocol, found := strings.Cut(spec, "/")
	if found {
		port.Protocol = Protocol(strings.ToLower(protocol))
	}
	spec, containerText := cutLastField(spec)
	ipText, hostText := cutLastField(spec)

	container, err := parsePortRange(containerText)
	if err != nil {
		return nil, err
	}
	var host portRange
	if hostText != "" {
		if host, err = parsePortRange(hostText); err != nil {
			return nil, err
		}
	}
	if ipText != "" {
		if port.HostIP, err = parseHostIP(ipText); err != nil {
			return nil, err
		}
	}

	switch {
	case host == portRange{} || host.size() == container.size():
	case container.size() == 1:
		port.HostLast = host.last
	default:
		return nil, fmt.Errorf("the host's range has %d ports and the container's has %d", host.size(), container.size())
	}
	ports := make([]Port, container.size())
	for i := range ports {
		port.Container = container.first + uint16(i)
		if host.first != 0 {
			port.Host = host.first + uint16(i)
		}
		ports[i] = port
	}
	return ports, ports[0].validate()
}

func cutLastField(s string) (rest, field string) {
	i := strings.LastIndexByte(s, ':')
	return s[:max(i, 0)], s[i+1:]
}

func parseHostIP(text string) (netip.Addr, error) {
	bare := text
	if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		bare = text[1 : len(text)-1]
	}
	ip, err := netip.ParseAddr(bare)
	if err != nil || ip.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IP address", text)
	}
	return ip.Unmap(), nil
}

type portRange struct{ first, last uint16 }

func (r portRange) size() int { return int(r.last-r.first) + 1 }

func parsePortRange(text string) (portRange, error) {
	firstText, lastText, found := strings.Cut(text, "-")
	if !found {
		lastText = firstText
	}
	first, firstErr := strconv.ParseUint(firstText, 10, 16)
	last, lastErr := strconv.ParseUint(lastText, 10, 16)
	if firstErr != nil || lastErr != nil || first > last || (first == 0 && last != 0) {
		return portRange{}, fmt.Errorf("%q is not a port from 1 to 65535 or a rising range of them", text)
	}
	return portRange{uint16(first), uint16(last)}, nil
}
