package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
	"yoq/internal/size"
	"yoq/internal/view"
)

type gpuBench struct {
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
	Pairs        []gpuPair     `json:"pairs"`
}

type gpuPair struct {
	From      int     `json:"from"`
	To        int     `json:"to"`
	Transport string  `json:"transport"`
	Rate      float64 `json:"gigabytes_per_second"`
}

func newGPUBenchCommand() *cobra.Command {
	b, json := gpuBench{Size: 32 << 20}, false
	cmd := &cobra.Command{
		Use: "bench [flags]", Short: "Time copies between each two GPUs that are free", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if b.Count < 0 || b.Count == 1 || b.Size < 1 || b.Iterations < 1 || b.Iterations > 1e6 {
				return errors.New("give --gpus 2 or more, a --size above 0, and --iterations from 1 to 1000000")
			}
			if err := e.WithGPUs(ctx, b.measure); err != nil {
				return err
			} else if json {
				return view.JSON(os.Stdout, b)
			}
			rows := [][]string{{"FROM", "TO", "TRANSPORT", "GB/S"}}
			for _, p := range b.Pairs {
				rows = append(rows, []string{fmt.Sprint(p.From), fmt.Sprint(p.To), p.Transport, fmt.Sprintf("%.2f", p.Rate)})
			}
			return view.Table(os.Stdout, rows)
		}),
	}
	cmd.Flags().IntVar(&b.Count, "gpus", 0, "The `number` of GPUs (default all that are free)")
	cmd.Flags().Func("size", "The `size` of each copy (default 32m)", one(&b.Size, size.Parse))
	cmd.Flags().IntVar(&b.Iterations, "iterations", 100, "The `number` of copies for each pair")
	jsonFlag(cmd, &json)
	return cmd
}

func (b *gpuBench) measure(m gpu.Machine, uses gpu.Uses) (err error) {
	free := len(m.Free(gpu.Request{}, uses))
	if free < 2 {
		return fmt.Errorf("a copy takes two GPUs, and %d of this machine's %d are free; `yoq gpu topo` lists them", free, len(m.GPUs))
	} else if b.GPUs, err = m.Choose(gpu.Request{Count: cmp.Or(b.Count, free)}, uses); err != nil {
		return err
	}
	slices.SortFunc(b.GPUs, func(a, b gpu.Device) int { return a.Index - b.Index })
	for _, from := range b.GPUs {
		for _, to := range slices.DeleteFunc(slices.Clone(b.GPUs), func(d gpu.Device) bool { return d.UUID == from.UUID }) {
			took, direct, err := nvidia.Host().TimeCopies(from, to, b.Size, b.Iterations)
			if err != nil {
				return err
			}
			p := gpuPair{from.Index, to.Index, "host", float64(b.Size) * float64(b.Iterations) / float64(took.Nanoseconds())}
			if direct {
				p.Transport = map[bool]string{true: "nvlink", false: "pcie"}[gpu.Between(from, to) == gpu.NVLink]
			}
			if b.Pairs, b.Transport = append(b.Pairs, p), cmp.Or(b.Transport, p.Transport); b.Transport != p.Transport {
				b.Transport = "mixed"
			}
		}
	}
	b.Count, b.Adapters, b.Status = len(b.GPUs), m.Adapters, "ok"
	b.GDR = slices.ContainsFunc(m.Adapters, func(a gpu.Adapter) bool { return a.GDR })
	b.TopologySize = len(gpu.NCCLTopology(view.Map(b.GPUs, func(d gpu.Device) gpu.Slot { return d.Slot })))
	return nil
}
