package network

import (
	"fmt"
	"net/netip"
	"strings"
)

// Action is what a [Rule] does.
type Action string

// The actions. An endpoint with any Allow rule reaches only what it is allowed.
const (
	Allow Action = "allow"
	Deny  Action = "deny"
)

// Rule is about the flows that an endpoint opens. The narrowest target
// decides, and between equals Deny does.
type Rule struct {
	Action Action `json:"action"`
	// Target is as [ParseTarget] returns it.
	Target string `json:"target"`
}

func (r Rule) validate() error {
	if r.Action != Allow && r.Action != Deny {
		return fmt.Errorf("action %q is neither allow nor deny", r.Action)
	}
	target, err := ParseTarget(r.Target)
	if err == nil && target != r.Target {
		err = fmt.Errorf("target %q must be written %q", r.Target, target)
	}
	return err
}

// ParseTarget checks what a rule is to be about, and returns its one spelling.
// That is an IPv4 address or range, the name of a container or service, a
// domain, or "*.domain" for the names beneath one.
func ParseTarget(s string) (string, error) {
	prefix, err := netip.ParsePrefix(s)
	if addr, notAddr := netip.ParseAddr(s); notAddr == nil {
		prefix, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	switch {
	case err != nil:
	case !prefix.Addr().Is4():
		return "", fmt.Errorf("target %q is IPv6, which containers cannot send at all; give an IPv4 range", s)
	case prefix != prefix.Masked():
		return "", fmt.Errorf("target %q is not the start of a range; write %s", s, prefix.Masked())
	case prefix.IsSingleIP():
		return prefix.Addr().String(), nil
	default:
		return prefix.String(), nil
	}

	name := strings.TrimSuffix(s, ".")
	domain := strings.TrimPrefix(name, "*.")
	mistypedAddr := strings.Contains(domain, ".") && strings.Trim(domain, "0123456789.") == ""
	if !validName(domain) || mistypedAddr {
		return "", fmt.Errorf("bad target %.80q; give a service or container, a range like 192.0.2.0/24, "+
			"or a domain like example.com or *.example.com", s)
	}
	return strings.ToLower(name), nil
}
