package nftplane

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"yoq/network/internal/dataplane"
)

func nth(prefix netip.Addr, n int) netip.Addr {
	b := prefix.As4()
	return netip.AddrFrom4([4]byte{b[0], b[1], byte(n >> 8), byte(n)})
}

func TestSlotsAreFairAndConsistent(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for n := 2; n <= dataplane.MaxBackends; n++ {
		// Neighbouring addresses are both the usual case and the hard one.
		service, first := nth(virtual, random.IntN(1<<16)), random.IntN(1<<15)
		var backends []netip.Addr
		for _, i := range random.Perm(n) {
			backends = append(backends, nth(gateway, first+i))
		}
		before, after := assignSlots(service, backends), assignSlots(service, backends[1:])
		if before != assignSlots(service, slices.SortedFunc(slices.Values(backends), netip.Addr.Compare)) {
			t.Errorf("%d backends: their order matters", n)
		}

		won, bystanders := map[netip.Addr]int{}, 0
		for slot, owner := range before {
			won[owner]++
			if owner != after[slot] && owner != backends[0] {
				bystanders++
			}
		}
		// Only the spare slots of backends that won none may move needlessly.
		if bystanders > n/64 {
			t.Errorf("%d backends: removing one moved %d slots of the others", n, bystanders)
		}
		mean := slotCount / float64(n)
		for _, backend := range backends {
			if off := float64(won[backend]) - mean; won[backend] == 0 || off*off > 36*mean {
				t.Errorf("%d backends: %s has %d slots; want about %.0f", n, backend, won[backend], mean)
			}
		}
	}
}
