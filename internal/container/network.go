package container

import (
	"fmt"
	"net/netip"
	"strings"

	"yoq/network"
)

// NetworkMode says what network a container is on.
type NetworkMode string

// The network modes.
const (
	Bridge      NetworkMode = "bridge"
	NoNetwork   NetworkMode = "none"
	HostNetwork NetworkMode = "host"
)

// ParseNetworkMode parses the value of --network.
func ParseNetworkMode(s string) (NetworkMode, error) {
	switch mode := NetworkMode(s); mode {
	case Bridge, NoNetwork, HostNetwork:
		return mode, nil
	case "default":
		return Bridge, nil
	}
	return "", fmt.Errorf("unknown network %q; use bridge, none or host", s)
}

// Host is a line for /etc/hosts.
type Host struct {
	Name string     `json:"name"`
	Addr netip.Addr `json:"address"`
	// Gateway is set if Addr stands for the gateway, whatever the subnet is by then.
	Gateway bool `json:"gateway,omitempty"`
}

// ParseHost parses "name:address" or "name=address". The address may be
// "host-gateway".
func ParseHost(s string) (Host, error) {
	i := strings.IndexAny(s, ":=")
	if i < 0 || !isDomain(s[:i]) {
		return Host{}, fmt.Errorf("bad host %q; write name:address", s)
	}
	if s[i+1:] == "host-gateway" {
		return Host{s[:i], network.Gateway(), true}, nil
	}
	addr, err := ParseAddr(strings.Trim(s[i+1:], "[]"))
	return Host{Name: s[:i], Addr: addr}, err
}

// ParseAddr parses an IP address. A zone, being free text, is refused.
func ParseAddr(s string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(s)
	if err != nil || addr.Zone() != "" {
		return netip.Addr{}, fmt.Errorf("%q is not an IP address; write one like 192.0.2.1", s)
	}
	return addr, nil
}

// ParseDomain parses a domain to search.
func ParseDomain(s string) (string, error) {
	if s != "." && !isDomain(strings.TrimSuffix(s, ".")) {
		return "", fmt.Errorf("%q is not a domain; write one like example.test, or . for none", s)
	}
	return s, nil
}

// ParseServiceName parses the name of a service, or of a container that stands for one.
func ParseServiceName(s string) (string, error) {
	if mistakenForAddr := strings.Contains(s, ".") && strings.Trim(s, "0123456789.") == ""; mistakenForAddr || !isDomain(s) {
		return "", fmt.Errorf("bad name %.80q; use up to 63 letters, digits, underscores and inner hyphens between dots", s)
	}
	return strings.ToLower(s), nil
}

// ParseExposed parses "port[-port][/protocol]".
func ParseExposed(s string) ([]network.Port, error) {
	if strings.Contains(s, ":") {
		return nil, fmt.Errorf("%q names a host port; use -p for that", s)
	}
	return network.ParsePorts(s)
}

// SetSysctl applies "net.name=value". Only the network's settings belong to a container.
func (c *Config) SetSysctl(s string) error {
	key, value, ok := strings.Cut(s, "=")
	if !ok || !strings.HasPrefix(key, "net.") || !isDomain(key) {
		return fmt.Errorf("bad sysctl %q; write net.NAME=value, as no others can be set", s)
	}
	if c.Sysctls == nil {
		c.Sysctls = map[string]string{}
	}
	c.Sysctls[key] = value
	return nil
}

// Network is one that a container is on, and the services that it joins there.
type Network struct {
	network.Membership
	Aliases []string `json:"aliases"`
}

// Services lists all that the container is a backend of.
func (c Config) Services() []network.Service {
	var all []network.Service
	for _, alias := range c.Aliases {
		all = append(all, network.Service{Name: alias})
	}
	for _, n := range c.Networks {
		for _, alias := range n.Aliases {
			all = append(all, network.Service{Name: alias, Network: n.Name})
		}
	}
	return all
}
