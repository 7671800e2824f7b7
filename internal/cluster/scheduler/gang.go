package scheduler

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"yoq/internal/gpu"
)

// A Seat is a node's index, and the UUIDs of the GPUs that a container has there.
type Seat struct {
	Node int
	GPUs []string
}

// Gang asks for containers alike, all or none.
type Gang struct {
	Request
	Ranks, Spares   int
	NeedsInfiniBand bool
}

// PlaceGang returns the ranks' seats and then the spares', and whether all of their nodes have InfiniBand.
//
// Ranks go to as few nodes as can hold them, and to the best linked GPUs. Spares keep off their nodes if they can.
func PlaceGang(nodes []Node, g Gang) (seats []Seat, infiniBand bool, err error) {
	fast := g
	fast.InfiniBand = true
	if seats, err = fast.place(nodes); err == nil || g.NeedsInfiniBand {
		return seats, true, err
	}
	seats, err = g.place(nodes)
	return seats, false, err
}

func (g Gang) place(nodes []Node) (seats []Seat, _ error) {
	nodes, g.Siblings = slices.Clone(nodes), map[string]int{}
	take := func(i, count int) {
		n := &nodes[i]
		n.GPUs = Inventory{n.GPUs.Machine, maps.Clone(n.GPUs.Uses)}
		if n.GPUs.Uses == nil {
			n.GPUs.Uses = gpu.Uses{}
		}
		for _, uuids := range g.gpusOn(n, count) {
			seats = append(seats, Seat{i, uuids})
			if g.GPUs != nil {
				n.GPUs.Uses.Take(uuids, g.GPUs.Share, "the gang")
			}
		}
		n.Used = n.Used.Plus(int64(count), Resources{g.CPU, g.MemoryMB, 1})
		g.Siblings[n.ID] += count
	}
	for len(seats) < g.Ranks+g.Spares {
		i, err := Place(nodes, g.Request)
		if err != nil {
			return nil, fmt.Errorf("there is room for %d of %d ranks and spares, and for the next %w", len(seats), g.Ranks+g.Spares, err)
		}
		count := 1
		if len(seats) < g.Ranks {
			i, count = g.roomiest(nodes, g.Ranks-len(seats))
		}
		take(i, count)
		if g.Pins {
			g.Node = nodes[i].ID
		}
	}
	return seats, nil
}

// roomiest returns the node that holds most of so many ranks. Of several it prefers NVLink, and then the one left fullest.
func (g Gang) roomiest(nodes []Node, wanted int) (best, count int) {
	var spread, room int
	for i := range nodes {
		n := &nodes[i]
		holds := g.holds(n)
		if min(holds, wanted) < max(count, 1) {
			continue
		}
		unlinked := gpu.Spread(g.choose(n, min(holds, wanted)))
		if cmp.Or(count-min(holds, wanted), unlinked-spread, holds-room) < 0 {
			best, count, spread, room = i, min(holds, wanted), unlinked, holds
		}
	}
	return best, count
}

func (g Gang) holds(n *Node) int {
	cpu, memory, objection := g.left(n)
	if objection != none || g.Node != "" && g.Node != n.ID {
		return 0
	}
	most := n.Capacity.Containers - n.Used.Containers
	if g.CPU > 0 {
		most = min(most, 1+cpu/g.CPU)
	}
	if g.MemoryMB > 0 {
		most = min(most, 1+memory/g.MemoryMB)
	}
	if g.GPUs != nil {
		most = min(most, int64(len(n.GPUs.Free(*g.GPUs, n.GPUs.Uses))/g.GPUs.Count))
	}
	return int(most)
}

func (r *Request) choose(n *Node, containers int) []gpu.Device {
	if r.GPUs == nil {
		return nil
	}
	all := *r.GPUs
	all.Count *= containers
	chosen, _ := n.GPUs.Choose(all, n.GPUs.Uses) // The caller has seen that they are free.
	return chosen
}

func (r *Request) gpusOn(n *Node, containers int) [][]string {
	if chosen := gpu.UUIDs(r.choose(n, containers)); len(chosen) > 0 {
		return slices.Collect(slices.Chunk(chosen, len(chosen)/containers))
	}
	return make([][]string, containers)
}

// GPUsOn returns the UUIDs for a request on the node that [Place] has chosen.
func (r Request) GPUsOn(n *Node) []string { return r.gpusOn(n, 1)[0] }
