// Package scheduler chooses a node for a container. It reads no clock and does no I/O.
package scheduler

import (
	"errors"
	"fmt"
	"strings"

	"yoq/internal/gpu"
)

// Resources are thousandths of a processor, MiB of memory, and containers.
type Resources struct{ CPU, MemoryMB, Containers int64 }

// Plus adds n times more.
func (r Resources) Plus(n int64, more Resources) Resources {
	return Resources{r.CPU + n*more.CPU, r.MemoryMB + n*more.MemoryMB, r.Containers + n*more.Containers}
}

// State says whether a node takes work.
type State uint8

// The states.
const (
	Active State = iota
	Draining
	Offline
	// Idle is for a node that only serves the others.
	Idle
)

func (s State) String() string { return [...]string{"active", "draining", "offline", "idle"}[s] }

// Node is a machine.
type Node struct {
	State          State
	Capacity, Used Resources
	ID             string
	Labels         Labels
	GPUs           Inventory
}

// Inventory is a node's GPUs and adapters, if it has any, and who has them.
type Inventory struct {
	*gpu.Machine
	Uses gpu.Uses
}

func (i Inventory) has(r *gpu.Request) bool {
	if i.Machine == nil {
		return false
	} else if r.Count > 0 && len(r.Devices) == 0 {
		return len(i.Free(*r, i.Uses)) >= r.Count
	}
	_, err := i.Choose(*r, i.Uses)
	return err == nil
}

// Request is for one container.
type Request struct {
	Resources
	Labels     Labels
	GPUs       *gpu.Request
	InfiniBand bool
	// Siblings counts the service's other replicas, by node.
	Siblings map[string]int
	// Node, if set, is the only one that will do, since it has Volume.
	Node, Volume string
	// Pins says that Volume will be on the node that is chosen first.
	Pins bool
	// Replaces is the node of a replica that is about to go, and Freed what that has.
	// So an update needs no room that the app will not use afterwards.
	Replaces string
	Freed    Resources
}

type objection int

const (
	none objection = iota
	isDraining
	isOffline
	isIdle
	lacksLabels
	lacksGPUs
	lacksInfiniBand
	lacksCPU
	lacksMemory
	isFull
)

// left returns what a node would have to spare, or why it will not do.
func (r *Request) left(n *Node) (cpu, memory int64, _ objection) {
	cpu, memory = n.Capacity.CPU-n.Used.CPU-r.CPU, n.Capacity.MemoryMB-n.Used.MemoryMB-r.MemoryMB
	if r.Replaces != "" && n.ID == r.Replaces {
		cpu, memory = cpu+r.Freed.CPU, memory+r.Freed.MemoryMB
	}
	switch {
	case n.State != Active:
		return 0, 0, objection(n.State)
	case len(r.Labels) > 0 && !n.Labels.cover(r.Labels):
		return 0, 0, lacksLabels
	case r.GPUs != nil && !n.GPUs.has(r.GPUs):
		return 0, 0, lacksGPUs
	case r.InfiniBand && (n.GPUs.Machine == nil || len(n.GPUs.Adapters) == 0):
		return 0, 0, lacksInfiniBand
	case cpu < 0 && r.CPU > 0:
		return 0, 0, lacksCPU
	case memory < 0 && r.MemoryMB > 0:
		return 0, 0, lacksMemory
	case n.Used.Containers >= n.Capacity.Containers:
		return 0, 0, isFull
	}
	return cpu, memory, none
}

// Place returns the index of the node with the fewest siblings and, of those,
// the one that the container leaves fullest. That keeps room for large ones elsewhere.
func Place(nodes []Node, r Request) (int, error) {
	best, fewest, least := -1, 0, 0.0
	var objections [isFull + 1]int
	for i := range nodes {
		n := &nodes[i]
		if r.Node != "" && n.ID != r.Node {
			continue
		}
		cpu, memory, objection := r.left(n)
		objections[objection]++
		if objection != none {
			continue
		}
		spare := float64(cpu)/float64(n.Capacity.CPU) + float64(memory)/float64(n.Capacity.MemoryMB)
		if r.GPUs == nil && n.GPUs.Machine != nil && len(n.GPUs.GPUs) > 0 {
			spare += 2 // Its processors are kept for those that need its GPUs.
		}
		if best >= 0 && fewest == 0 && spare >= least { // This spares most nodes the lookup.
			continue
		}
		if siblings := r.Siblings[n.ID]; best < 0 || siblings < fewest || siblings == fewest && spare < least {
			best, fewest, least = i, siblings, spare
		}
	}
	if best < 0 {
		return -1, r.explain(objections[:])
	}
	return best, nil
}

func (r Request) explain(objections []int) error {
	reasons := [...]string{
		isDraining: "draining", isOffline: "offline", isIdle: "not taking work",
		lacksLabels: "without the labels " + r.Labels.String(),
		lacksGPUs:   "without such GPUs free", lacksInfiniBand: "without InfiniBand",
		lacksCPU:    fmt.Sprintf("with less than %g processors free", float64(r.CPU)/1000),
		lacksMemory: fmt.Sprintf("with less than %d MiB free", r.MemoryMB),
		isFull:      "out of addresses",
	}
	var counts []string
	for objection, n := range objections {
		if n > 0 && r.Node != "" {
			return fmt.Errorf("volume %s is on node %s, which is %s; bring that back, or give up its data with `yoq nodes rm %[2]s`",
				r.Volume, r.Node, strings.Replace(strings.Replace(reasons[objection], "without", "lacking", 1), "with ", "left with ", 1))
		} else if n > 0 && objection != int(isIdle) {
			counts = append(counts, fmt.Sprint(n, " ", reasons[objection]))
		}
	}
	if len(counts) == 0 {
		return errors.New("no node takes work; `yoq join` adds one")
	}
	return fmt.Errorf("no node can take it: %s; add one, or ask for less with cpus, memory or required_labels", strings.Join(counts, ", "))
}
