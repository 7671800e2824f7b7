package scheduler

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"yoq/internal/gpu"
)

func gpuNode(id string, processors int64, gpus int, linked func(a, b int) bool) Node {
	m := new(gpu.Machine)
	for i := range gpus {
		d := gpu.Device{Index: i, UUID: fmt.Sprint(id, "-", i)}
		for j := range gpus {
			if i != j && linked(i, j) {
				d.Peers = append(d.Peers, j)
			}
		}
		m.GPUs = append(m.GPUs, d)
	}
	return Node{ID: id, Capacity: Resources{processors, 1, 100}, GPUs: Inventory{m, gpu.Uses{}}}
}

// TestGangsAreWholeAndGPUsTheirOwn starts and ends gangs at random, and keeps its own count of what is free.
func TestGangsAreWholeAndGPUsTheirOwn(t *testing.T) {
	random, placed, refused := rand.New(rand.NewPCG(1, 10)), 0, 0
	for range 150 {
		nodes, free := make([]Node, 1+random.IntN(5)), map[string]bool{}
		for i := range nodes {
			n := gpuNode(fmt.Sprint("n", i), 1+random.Int64N(8), random.IntN(9), func(a, b int) bool { return a/2 == b/2 })
			n.GPUs.Each(func(d *gpu.Device) {
				if free[d.UUID] = random.IntN(8) > 0; !free[d.UUID] {
					d.Health = gpu.Unhealthy
				}
			})
			if nodes[i] = n; random.IntN(2) == 0 {
				n.GPUs.Adapters = []gpu.Adapter{{Name: "ib"}}
			}
		}
		var running [][]Seat
		occupy := func(seats []Seat, sign int64) {
			for _, s := range seats {
				n := &nodes[s.Node]
				if n.Used = n.Used.Plus(sign, Resources{1, 0, 1}); n.Used.CPU > n.Capacity.CPU {
					t.Fatalf("node %s is overfull", n.ID)
				}
				for _, uuid := range s.GPUs {
					if _, err := n.GPUs.Find(uuid); err != nil || free[uuid] != (sign > 0) {
						t.Fatalf("%s was given out twice, or is failing or another node's", uuid)
					}
					free[uuid] = sign < 0
				}
				if n.GPUs.Uses.Release(s.GPUs, "job"); sign > 0 {
					n.GPUs.Uses.Take(s.GPUs, gpu.Exclusive, "job")
				}
			}
		}
		for range 12 {
			if len(running) > 0 && random.IntN(3) == 0 {
				occupy(running[0], -1)
				running = running[1:]
			}
			each := random.IntN(3)
			g := Gang{Request: Request{Resources: Resources{CPU: 1}}, Ranks: 1 + random.IntN(5), Spares: random.IntN(2), NeedsInfiniBand: random.IntN(4) == 0}
			if each > 0 {
				g.GPUs = &gpu.Request{Count: each}
			}
			room := 0
			for _, n := range nodes {
				fits := int(n.Capacity.CPU - n.Used.CPU)
				if each > 0 {
					fits = min(fits, len(slices.DeleteFunc(n.GPUs.Devices(), func(d gpu.Device) bool { return !free[d.UUID] }))/each)
				}
				if !g.NeedsInfiniBand || len(n.GPUs.Adapters) > 0 {
					room += fits
				}
			}
			seats, infiniBand, err := PlaceGang(nodes, g)
			if wanted := g.Ranks + g.Spares; (err == nil) != (room >= wanted) || err == nil && len(seats) != wanted || err != nil && seats != nil {
				t.Fatalf("with room for %d, %+v got %v (%v)", room, g, seats, err)
			} else if err != nil {
				refused++
				continue
			}
			if slices.ContainsFunc(seats, func(s Seat) bool { return len(s.GPUs) != each || infiniBand && len(nodes[s.Node].GPUs.Adapters) == 0 }) {
				t.Fatalf("%+v got %v", g, seats)
			}
			occupy(seats, +1)
			running, placed = append(running, seats), placed+1
		}
	}
	if min(placed, refused) < 300 {
		t.Errorf("%d were placed, and %d refused", placed, refused)
	}
}

func TestGangsPreferNVLinkAndSparesAnotherNode(t *testing.T) {
	nodes := []Node{
		gpuNode("small", 8, 2, func(_, _ int) bool { return true }),
		gpuNode("unlinked", 8, 4, func(_, _ int) bool { return false }),
		gpuNode("linked", 8, 8, func(a, b int) bool { return a%2 == 1 && b%2 == 1 }),
	}
	seats, _, err := PlaceGang(nodes, Gang{Request: Request{GPUs: &gpu.Request{Count: 1}}, Ranks: 4, Spares: 1})
	if got := fmt.Sprint(seats, err); got != "[{2 [linked-1]} {2 [linked-3]} {2 [linked-5]} {2 [linked-7]} {0 [small-0]}] <nil>" {
		t.Errorf("got %s", got)
	}
}
