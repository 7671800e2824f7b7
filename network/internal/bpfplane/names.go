package bpfplane

import (
	"errors"
	"net/netip"
	"time"

	"yoq/bpf"
	"yoq/network/internal/dataplane"
)

// ApplyNames sets names' addresses and clients' views. Zero values delete.
//
// That takes many steps, and between them no client may get a global answer that
// its view hides. So views are filled before they are used or a global name
// changes, and emptied afterwards.
func ApplyNames(dns *bpf.DNS, names map[dataplane.Name]netip.Addr, views map[netip.Addr]dataplane.View, ttl time.Duration) (errs error) {
	write := func(global, present bool) {
		for name, addr := range names {
			switch {
			case (name.View == dataplane.GlobalView) != global || addr.IsValid() != present:
			case !present:
				errs = errors.Join(errs, dns.DeleteIn(bpf.View(name.View), name.Text))
			case errs == nil:
				errs = dns.SetIn(bpf.View(name.View), name.Text, addr, ttl)
			}
		}
	}
	const scoped, global, deleted, set = false, true, false, true
	write(scoped, set)
	for client, view := range views {
		errs = errors.Join(errs, dns.SetView(client, bpf.View(view)))
	}
	write(global, deleted)
	write(global, set)
	write(scoped, deleted)
	return errs
}
