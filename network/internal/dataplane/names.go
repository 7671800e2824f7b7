package dataplane

import "net/netip"

// A View is a set of names. A client is answered from its own view and then
// from [GlobalView]; with none, from that and then from [DefaultView].
type View uint32

// The views that are no client's own.
const (
	GlobalView View = iota
	DefaultView
)

// Name is a name in a view, in lower case and with no final dot.
type Name struct {
	View View
	Text string
}

// Absent is the address of a name that is known not to exist.
func Absent() netip.Addr { return netip.IPv4Unspecified() }
