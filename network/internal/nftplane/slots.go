package nftplane

import (
	"hash/fnv"
	"net/netip"
	"slices"
)

// slotCount is how many shares a service's flows are hashed into. More would
// be fairer to many backends, and slower to install for a few.
const slotCount = 1024

// assignSlots gives each slot to the backend that bids most for it. Bids do not
// depend on who else bids, so a backend that leaves moves only its own slots.
func assignSlots(service netip.Addr, backends []netip.Addr) (owners [slotCount]netip.Addr) {
	backends = slices.Compact(slices.SortedFunc(slices.Values(backends), netip.Addr.Compare))
	var best [slotCount]uint64
	for _, backend := range backends {
		bidder := newBidder(service, backend)
		for slot := range owners {
			if bid := bidder.bid(slot); bid >= best[slot] {
				best[slot], owners[slot] = bid, backend
			}
		}
	}

	// Among hundreds of backends a few win nothing. Each takes a spare slot.
	won := make(map[netip.Addr]int, len(backends))
	for _, owner := range owners {
		won[owner]++
	}
	for _, backend := range backends {
		for slot := newBidder(service, backend) % slotCount; won[backend] == 0; slot = (slot + 1) % slotCount {
			if won[owners[slot]] > 1 {
				won[owners[slot]]--
				owners[slot], won[backend] = backend, 1
			}
		}
	}
	return owners
}

type bidder uint64

func newBidder(service, backend netip.Addr) bidder {
	h := fnv.New64a()
	h.Write(backend.AsSlice())
	h.Write(service.AsSlice())
	return bidder(h.Sum64())
}

// bid is SplitMix64, as FNV alone ranks neighbouring addresses alike.
func (b bidder) bid(slot int) uint64 {
	x := uint64(b) + uint64(slot)*0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
