package router

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// Addresses says where to listen. A listener with none, or the zero one, is off.
type Addresses map[ListenerKind]netip.AddrPort

// DefaultAddresses keeps plain HTTP on this machine. TLS is for the world, on IPv4 and IPv6.
func DefaultAddresses() Addresses {
	return Addresses{
		Proxy:    netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), 17080),
		HTTPS:    netip.AddrPortFrom(netip.IPv6Unspecified(), 443),
		Redirect: netip.AddrPortFrom(netip.IPv6Unspecified(), 80),
	}
}

// ParseAddress reads "IP:PORT", "off", or a port, which goes with the IP of old or else of the default.
func ParseAddress(kind ListenerKind, text string, old netip.AddrPort) (netip.AddrPort, error) {
	if text == "off" {
		return netip.AddrPort{}, nil
	}
	addr, err := netip.ParseAddrPort(text)
	if port, portErr := strconv.ParseUint(strings.TrimPrefix(text, ":"), 10, 16); portErr == nil {
		if !old.IsValid() {
			old = DefaultAddresses()[kind]
		}
		addr, err = netip.AddrPortFrom(old.Addr(), uint16(port)), nil
	}
	if err != nil || addr.Port() == 0 {
		return addr, fmt.Errorf("%q is not an address; write one like 0.0.0.0:8080, a port from 1 to 65535, or off", text)
	}
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port()), nil
}

// Validate refuses two listeners that would get in each other's way.
func (a Addresses) Validate() error {
	for kind, addr := range a {
		for other, theirs := range a {
			overlap := addr.Addr() == theirs.Addr() || addr.Addr().IsUnspecified() || theirs.Addr().IsUnspecified()
			if kind < other && addr.IsValid() && addr.Port() == theirs.Port() && overlap {
				return fmt.Errorf("--%s and --%s would both have port %d; give each its own", kind.Flag(), other.Flag(), addr.Port())
			}
		}
	}
	return nil
}

func (a Addresses) kindOf(bound netip.AddrPort) (ListenerKind, bool) {
	for kind, addr := range a {
		if addr.Port() == bound.Port() && addr.Addr() == bound.Addr().Unmap() {
			return kind, true
		}
	}
	return "", false
}

// Flag is the one of `yoq network config` that moves the listener.
func (k ListenerKind) Flag() string {
	if k == Proxy {
		return "http-proxy"
	}
	return string(k)
}

// Unavailable explains why a listener cannot have its address.
func (k ListenerKind) Unavailable(addr netip.AddrPort, cause, remedy string) error {
	purpose := "routes"
	switch k {
	case HTTPS:
		purpose = "TLS"
	case Redirect:
		purpose = "redirects and ACME challenges"
	}
	return fmt.Errorf("listen on %s for %s: %s; %s, or choose another with `yoq network config --%s PORT`", addr, purpose, cause, remedy, k.Flag())
}
