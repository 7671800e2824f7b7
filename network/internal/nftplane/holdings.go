package nftplane

import "net/netip"

// holdings mirrors the elements that the kernel has for each endpoint or
// service. It follows commits, so it is right after a failure too.
type holdings map[netip.Addr]map[element]struct{}

// diff returns what must be deleted and added for owner to have only want.
func (h holdings) diff(owner netip.Addr, want []element) (deleted, added []element) {
	have := h[owner]
	if len(have) == 0 {
		return nil, want
	}
	wanted := make(map[element]struct{}, len(want))
	for _, e := range want {
		wanted[e] = struct{}{}
		if _, ok := have[e]; !ok {
			added = append(added, e)
		}
	}
	for e := range have {
		if _, ok := wanted[e]; !ok {
			deleted = append(deleted, e)
		}
	}
	return deleted, added
}

// replace queues a change of owner's elements, for one transaction.
func (h holdings) replace(b *batch, owner netip.Addr, deleted, added []element) {
	b.replace(deleted, added)
	b.onCommit(func() {
		if h[owner] == nil {
			h[owner] = make(map[element]struct{}, len(added))
		}
		for _, e := range deleted {
			delete(h[owner], e)
		}
		for _, e := range added {
			h[owner][e] = struct{}{}
		}
		if len(h[owner]) == 0 {
			delete(h, owner)
		}
	})
}
