package scheduler

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// TestPlaceIsBest compares Place with sorting the nodes that will do.
func TestPlaceIsBest(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 9))
	zone := func() Labels { return Labels{"zone": fmt.Sprint(random.IntN(2))} }
	placed := 0
	for range 3000 {
		r := Request{Resources: Resources{CPU: 1 + random.Int64N(4), MemoryMB: 1 + random.Int64N(4)}, Siblings: map[string]int{}}
		nodes := make([]Node, random.IntN(8))
		for i := range nodes {
			nodes[i] = Node{
				ID: fmt.Sprint(i), State: State(max(0, random.IntN(12)-8)), Labels: zone(),
				Capacity: Resources{8, 8 << random.IntN(2), 4}, Used: Resources{random.Int64N(9), random.Int64N(9), random.Int64N(5)},
			}
			r.Siblings[nodes[i].ID] = random.IntN(3)
		}
		switch random.IntN(4) {
		case 0:
			r.Labels = zone()
		case 1:
			r.Node = "1"
		}
		fit := slices.DeleteFunc(slices.Clone(nodes), func(n Node) bool {
			left := n.Capacity.Plus(-1, n.Used).Plus(-1, r.Resources)
			return n.State != Active || min(left.CPU, left.MemoryMB, left.Containers-1) < 0 || r.Labels != nil && !maps.Equal(r.Labels, n.Labels) || cmp.Or(r.Node, n.ID) != n.ID
		})
		free := func(n Node) int64 {
			return 2*(8-n.Used.CPU-r.CPU) + (n.Capacity.MemoryMB-n.Used.MemoryMB-r.MemoryMB)*16/n.Capacity.MemoryMB
		}
		slices.SortStableFunc(fit, func(a, b Node) int { return cmp.Or(r.Siblings[a.ID]-r.Siblings[b.ID], int(free(a)-free(b))) })

		i, err := Place(nodes, r)
		if (err == nil) != (len(fit) > 0) || err == nil && nodes[i].ID != fit[0].ID {
			t.Fatalf("for %+v on %+v, got %d (%v), and the order is %+v", r, nodes, i, err, fit)
		} else if err == nil {
			placed++
		}
	}
	if placed < 1000 {
		t.Errorf("only %d cases had a node", placed)
	}
}

func TestRefusalsSayWhy(t *testing.T) {
	room := Resources{2000, 512, 10}
	nodes := []Node{
		{ID: "a", State: Draining}, {ID: "b", State: Offline}, {ID: "c", State: Idle},
		{ID: "d", Capacity: room, Used: Resources{CPU: 1000}}, {ID: "e", Capacity: room, Used: Resources{MemoryMB: 500}},
	}
	r := Request{Resources: Resources{CPU: 1500, MemoryMB: 64}}
	_, err := Place(nodes, r)
	if want := "1 draining, 1 offline, 1 with less than 1.5 processors free, 1 with less than 64 MiB free;"; !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("got %v", err)
	}
	r.Replaces, r.Freed = "d", r.Resources
	if i, err := Place(nodes, r); i != 3 {
		t.Errorf("in its predecessor's room, got %d (%v)", i, err)
	}
	r.Node, r.Volume = "b", "data"
	if _, err := Place(nodes, r); !strings.Contains(fmt.Sprint(err), "volume data is on node b, which is offline") {
		t.Errorf("got %v", err)
	}
}

func FuzzParseLabels(f *testing.F) {
	for _, seed := range []string{"", " a = 1, b=x=y,", "a", "a=1,a=2", "=1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if labels, err := ParseLabels(text); err == nil {
			if again, err := ParseLabels(labels.String()); err != nil || !maps.Equal(labels, again) || len(labels) > strings.Count(text, "=") {
				t.Errorf("%q is %v, and then %v (%v)", text, labels, again, err)
			}
		}
	})
}
