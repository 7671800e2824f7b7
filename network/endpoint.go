package network

import (
	"fmt"
	"net/netip"
	"strings"
)

// Endpoint is one container's place on the network.
type Endpoint struct {
	// Owner is the caller's key for the endpoint, such as a container's id.
	Owner string     `json:"owner"`
	Addr  netip.Addr `json:"address"`
	// Names resolve to Addr, in any case. A name that several endpoints
	// share resolves to one of them.
	Names []string `json:"names,omitempty"`
	Ports []Port   `json:"ports,omitempty"`
}

func (ep Endpoint) validate() error {
	for _, name := range ep.Names {
		if !validName(name) {
			return fmt.Errorf("%q is not a DNS name: use up to 63 letters, digits, hyphens or underscores between dots", name)
		}
	}
	for _, port := range ep.Ports {
		if err := port.validate(); err != nil {
			return fmt.Errorf("invalid port %s: %w", port, err)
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
