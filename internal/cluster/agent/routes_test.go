package agent

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
)

// TestEveryPairIsConnected follows packets as WireGuard would: each hop must accept the source from the hop before.
func TestEveryPairIsConnected(t *testing.T) {
	random, ranges := rand.New(rand.NewPCG(1, 9)), wire.DefaultRanges()
	for range 300 {
		peers, dead := make([]wire.Peer, 2+random.IntN(10)), map[string]bool{}
		for i := range peers {
			id := fmt.Sprint(i)
			peers[i] = wire.Peer{Number: i + 1, ID: id, PublicKey: id, OverlayIP: ranges.Addr(i + 1), Subnet: ranges.Subnet(i + 1), Hub: i < 3, Standby: i%2 == 1}
			dead[id] = random.IntN(2) == 0
		}
		alive := func(id string) bool { return !dead[id] }
		up := slices.DeleteFunc(slices.Clone(peers), func(p wire.Peer) bool { return dead[p.ID] })
		if !slices.ContainsFunc(up, func(p wire.Peer) bool { return p.Hub || p.Standby }) {
			continue
		}
		next := func(at string, to wire.Peer) string {
			for key, link := range route(at, peers, alive) {
				if slices.Contains(link.Routes, to.Subnet) {
					return key
				}
			}
			return ""
		}
		for _, from := range up {
			for _, to := range up {
				for at, hops := from.ID, 0; at != to.ID; hops++ {
					hop := next(at, to)
					if hops == 2 || dead[hop] || next(hop, from) != at {
						t.Fatalf("of %d, with %v dead, a packet from %s to %s is lost between %s and %q", len(peers), dead, from.ID, to.ID, at, hop)
					}
					at = hop
				}
			}
		}
	}
}

func TestHubsShareThePairsAndKeepThem(t *testing.T) {
	all, carried := []wire.Peer{{Number: 1}, {Number: 2}, {Number: 3}}, map[int]int{}
	for a := 4; a < 34; a++ {
		for b := 34; b < 64; b++ {
			hub := via(all, a, b)
			if carried[hub.Number]++; hub.Number != 3 && via(all[:2], a, b) != hub {
				t.Fatalf("%d and %d left hub %d when another died", a, b, hub.Number)
			}
		}
	}
	if min(carried[1], carried[2], carried[3]) < 200 {
		t.Errorf("the hubs carry %v of 900 pairs", carried)
	}
	// Nodes of two versions must choose alike, and the end-to-end test of a hub's death counts on these.
	for _, pair := range [][2]int{{4, 5}, {4, 6}, {5, 6}} {
		if hub := via(all, pair[0], pair[1]); hub.Number != 1 {
			t.Errorf("%v go through hub %d", pair, hub.Number)
		}
	}
}

func TestShunKeepsTheLastReplica(t *testing.T) {
	of := func(service string) wire.Endpoint {
		return wire.Endpoint{Routed: &app.RoutedReplica{App: "app", Service: service}}
	}
	told := map[string][]wire.Endpoint{"up": {of("web")}, "down": {of("web"), of("db")}}
	got := shun(told, func(id string) bool { return id == "up" })
	if got["up"][0].Draining || !got["down"][0].Draining || got["down"][1].Draining || told["down"][0].Draining {
		t.Errorf("got %+v", got)
	}
}
