package nvidia

import (
	"cmp"
	"fmt"
	"slices"

	"yoq/internal/gpu"
)

// A Bench times copies between each two of some GPUs. Count, Size and Iterations ask, and [Bench.Run] fills in the rest.
type Bench struct {
	// Count is 0 for all that are free.
	Count      int   `json:"gpu_count"`
	Size       int64 `json:"message_size_bytes"`
	Iterations int   `json:"iterations"`
	// Transport is that of all the pairs, or mixed.
	Transport    string        `json:"transport"`
	GDR          bool          `json:"gdr_available"`
	GPUs         []gpu.Device  `json:"gpus"`
	Adapters     []gpu.Adapter `json:"infiniband"`
	TopologySize int           `json:"topology_size_bytes"`
	Status       string        `json:"status"`
	Pairs        []Pair        `json:"pairs"`
}

// Pair is the rate of copies from one GPU to another.
type Pair struct {
	From      int     `json:"from"`
	To        int     `json:"to"`
	Transport string  `json:"transport"`
	Rate      float64 `json:"gigabytes_per_second"`
}

// Run chooses among the GPUs that are free, and measures.
func (b *Bench) Run(m gpu.Machine, uses gpu.Uses) (err error) {
	free := len(m.Free(gpu.Request{}, uses))
	if free < 2 {
		return fmt.Errorf("a copy takes two GPUs, and %d of this machine's %d are free; `yoq gpu topo` lists them", free, len(m.GPUs))
	}
	if b.GPUs, err = m.Choose(gpu.Request{Count: cmp.Or(b.Count, free)}, uses); err != nil {
		return err
	}
	slices.SortFunc(b.GPUs, func(a, b gpu.Device) int { return a.Index - b.Index })
	var slots []gpu.Slot
	for _, from := range b.GPUs {
		slots = append(slots, from.Slot)
		for _, to := range b.GPUs {
			if to.UUID == from.UUID {
				continue
			}
			if err := b.measure(from, to); err != nil {
				return err
			}
		}
	}
	b.Count, b.Adapters, b.Status = len(b.GPUs), m.Adapters, "ok"
	b.GDR = slices.ContainsFunc(m.Adapters, func(a gpu.Adapter) bool { return a.GDR })
	b.TopologySize = len(gpu.NCCLTopology(slots))
	return nil
}

func (b *Bench) measure(from, to gpu.Device) error {
	took, direct, err := Host().TimeCopies(from, to, b.Size, b.Iterations)
	if err != nil {
		return err
	}
	transport := "host"
	if direct && gpu.Between(from, to) == gpu.NVLink {
		transport = "nvlink"
	} else if direct {
		transport = "pcie"
	}
	b.Pairs = append(b.Pairs, Pair{from.Index, to.Index, transport, float64(b.Size) * float64(b.Iterations) / float64(took.Nanoseconds())})
	if b.Transport == "" {
		b.Transport = transport
	} else if b.Transport != transport {
		b.Transport = "mixed"
	}
	return nil
}
