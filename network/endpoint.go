package network

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode/utf8"

	"yoq/network/internal/dataplane"
)

// Endpoint is one container's place on the network.
type Endpoint struct {
	// Owner is the caller's key for the endpoint, such as a container's id.
	Owner string     `json:"owner"`
	Addr  netip.Addr `json:"address"`
	// Subnet is the range of Addr, if that is not the default [Subnet].
	Subnet netip.Prefix `json:"subnet,omitzero"`
	// MTU is its link's, if [Settings] give one.
	MTU int `json:"mtu,omitempty"`
	// Names resolve to Addr, in any case. A name that several endpoints
	// share resolves to one of them.
	Names []string `json:"names,omitempty"`
	Ports []Port   `json:"ports,omitempty"`

	// Services are those that it is a backend of. A service's name resolves
	// to its virtual address, even if an endpoint has that name too.
	Services []Service `json:"services,omitempty"`
	// Draining keeps its services from giving it new flows.
	Draining bool `json:"draining,omitempty"`
	// Unready is as Draining, but is for health checks to set, and holds for
	// its ports even if it has no PortGroup.
	Unready bool `json:"unready,omitempty"`
	// Hidden keeps its services' names from resolving on its account.
	Hidden bool `json:"hidden,omitempty"`
	// PortGroup has the endpoints that name it share the ports that they have
	// in common, which then balance as a service does. Ports are compared as
	// they were asked for, and if the host port was given, by that alone.
	PortGroup string `json:"port_group,omitempty"`
	// Networks say which names it sees, the first one's first, and may limit
	// whom it reaches.
	Networks []Membership `json:"networks,omitempty"`
	// Rules limit what it can reach.
	Rules []Rule `json:"rules,omitempty"`
	// Walled keeps it from the host, other endpoints and link-local addresses,
	// unless a rule names them. A wider range does not.
	Walled bool `json:"walled,omitempty"`
	// Collective gives priority to its traffic between unprivileged ports.
	Collective bool `json:"collective,omitempty"`
}

// Membership puts an endpoint on a network, which exists while it has members.
type Membership struct {
	Name string `json:"name"`
	// Isolated keeps it from all containers with which it shares no network.
	Isolated bool `json:"isolated,omitempty"`
	// Internal, if all its networks are, also keeps it from the host and the outside.
	Internal bool `json:"internal,omitempty"`
	// Reserved are names that mean a service on one of its networks, or nothing.
	Reserved []string `json:"reserved,omitempty"`
}

func (ep Endpoint) subnet() netip.Prefix { return cmp.Or(ep.Subnet, Subnet()) }

// Gateway returns ep's default route and name server.
func (ep Endpoint) Gateway() netip.Addr { return dataplane.Gateway(ep.subnet()) }

func (ep Endpoint) validate() error {
	if len(ep.Services) > dataplane.MaxServices {
		return fmt.Errorf("%d services are too many for a table of %d; give fewer aliases", len(ep.Services), dataplane.MaxServices)
	}
	names := slices.Clone(ep.Names)
	for _, s := range ep.Services {
		names = append(names, s.Name)
	}
	if err := ep.validateNetworks(); err != nil {
		return err
	}
	for _, on := range ep.Networks {
		names = append(names, on.Reserved...)
	}
	for _, name := range names {
		if !validName(name) {
			return fmt.Errorf("%q is not a DNS name: use up to 63 letters, digits, hyphens or underscores between dots", name)
		}
	}
	for _, port := range ep.Ports {
		if err := port.validate(); err != nil {
			return fmt.Errorf("invalid port %s: %w", port, err)
		}
	}
	for _, rule := range ep.Rules {
		if err := rule.validate(); err != nil {
			return fmt.Errorf("invalid rule: %w", err)
		}
	}
	return nil
}

func (ep Endpoint) validateNetworks() error {
	if len(ep.Networks) > dataplane.MaxNetworks {
		return fmt.Errorf("%d networks are too many for one container; give at most %d", len(ep.Networks), dataplane.MaxNetworks)
	}
	joined := map[string]bool{}
	for _, on := range ep.Networks {
		switch {
		case on.Name == "" || len(on.Name) > 255 || !utf8.ValidString(on.Name):
			return fmt.Errorf("%.80q cannot name a network; use 1 to 255 bytes of UTF-8", on.Name)
		case joined[on.Name]:
			return fmt.Errorf("network %q is joined twice; list it once", on.Name)
		}
		joined[on.Name] = true
	}
	for _, s := range ep.Services {
		if s.Network != "" && !joined[s.Network] {
			return fmt.Errorf("service %s is on network %.80q, and its container is not; join that network", s.Name, s.Network)
		}
	}
	return nil
}

// validName allows underscores, which Docker does in the names of containers.
func validName(name string) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > 63 || strings.Trim(label, allowed) != "" {
			return false
		}
	}
	return len(name) <= 253
}
