package agent

import (
	"hash/fnv"
	"net/netip"
	"slices"

	"yoq/internal/cluster/wire"
	"yoq/network"
)

// standbys is how many nodes stand in for the hubs.
const standbys = 2

// hubs returns those that carry others' packets now. If none is known to be up,
// all are tried: a hub's link outlasts its process.
func hubs(peers []wire.Peer, alive func(id string) bool) []wire.Peer {
	only := func(keep func(wire.Peer) bool) []wire.Peer {
		return slices.DeleteFunc(slices.Clone(peers), func(p wire.Peer) bool { return !keep(p) })
	}
	if up := only(func(p wire.Peer) bool { return p.Hub && alive(p.ID) }); len(up) > 0 {
		return up
	} else if up := only(func(p wire.Peer) bool { return p.Standby && alive(p.ID) }); len(up) > 0 {
		return up[:min(len(up), standbys)]
	}
	return only(func(p wire.Peer) bool { return p.Hub })
}

// via chooses the hub between two spokes. WireGuard takes a packet only from the
// peer that the answer would go to, so both must choose the same. They do so
// without talking, by rendezvous hashing: a hub's death moves only its own pairs.
func via(hubs []wire.Peer, a, b int) (best wire.Peer) {
	var highest uint64
	for _, hub := range hubs {
		hash := fnv.New64a()
		for _, n := range []int{min(a, b), max(a, b), hub.Number} {
			_, _ = hash.Write([]byte{byte(n >> 16), byte(n >> 8), byte(n)})
		}
		score := hash.Sum64() * 0x9e3779b97f4a7c15 // FNV alone leaves the last byte out of the top bits.
		if score >= highest {
			best, highest = hub, score
		}
	}
	return best
}

// route returns a node's WireGuard peers. A hub has every node, and a spoke only the hubs.
func route(self string, peers []wire.Peer, alive func(id string) bool) map[string]network.Peer {
	i := slices.IndexFunc(peers, func(p wire.Peer) bool { return p.ID == self })
	if i < 0 {
		return nil
	}
	carrying, links := hubs(peers, alive), map[string]network.Peer{}
	isHub := func(p wire.Peer) bool { return p.Hub || slices.Contains(carrying, p) }
	for _, p := range peers {
		next := p
		if !isHub(peers[i]) && !isHub(p) && len(carrying) > 0 {
			next = via(carrying, peers[i].Number, p.Number)
		}
		if p.ID != self {
			routes := append(links[next.PublicKey].Routes, netip.PrefixFrom(p.OverlayIP, 32), p.Subnet)
			links[next.PublicKey] = network.Peer{Endpoint: next.Endpoint, Routes: routes}
		}
	}
	return links
}
