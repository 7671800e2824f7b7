package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
	"yoq/internal/size"
	"yoq/internal/view"
)

func newGPUCommand() *cobra.Command {
	return group("gpu", "Look at GPUs, and share them out",
		gpuListing("topo", "List the GPUs, and what links them", func(m gpu.Machine, uses gpu.Uses, json bool) error {
			if json {
				return view.JSON(os.Stdout, m)
			}
			return view.Topology(os.Stdout, m, uses)
		}),
		newGPUBenchCommand(), newMIGCommand(), newMPSCommand())
}

func gpuListing(name, summary string, print func(m gpu.Machine, uses gpu.Uses, json bool) error) *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: name, Short: summary, Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			machine, uses, err := e.GPUs(ctx)
			if err != nil {
				return err
			}
			return print(machine, uses, json)
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

func newMIGCommand() *cobra.Command {
	list := gpuListing("list", "List the instances", func(m gpu.Machine, _ gpu.Uses, json bool) error {
		return view.Instances.Print(os.Stdout, json, slices.DeleteFunc(m.Devices(), func(d gpu.Device) bool { return d.Instance == nil }))
	})
	create := &cobra.Command{
		Use: "create GPU PROFILE", Short: "Make an instance, and print its UUID", Args: takes(2, 2),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			return e.ChangeGPU(ctx, args[0], false, func(d gpu.Device) error {
				uuid, err := nvidia.Host().CreateInstance(d, args[1])
				if err == nil {
					_, err = fmt.Println(uuid)
				}
				return err
			})
		}),
	}
	// These would take a device from under whoever has it.
	onIdle := func(use, summary string, act func(gpu.Device) error) *cobra.Command {
		return &cobra.Command{
			Use: use, Short: summary, Args: takes(1, 1),
			RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
				return e.ChangeGPU(ctx, args[0], true, act)
			}),
		}
	}
	return group("mig", "Cut a GPU into isolated instances",
		aliased(list, "ls"), gpuListing("profiles", "List the sizes that an instance can have", printProfiles), create,
		onIdle("enable GPU", "Put a GPU in MIG mode", func(d gpu.Device) error { return nvidia.Host().Partition(d, true) }),
		onIdle("disable GPU", "Make a GPU whole again", func(d gpu.Device) error { return nvidia.Host().Partition(d, false) }),
		aliased(onIdle("destroy INSTANCE", "Remove an instance", func(d gpu.Device) error { return nvidia.Host().DestroyInstance(d) }), "rm"))
}

func printProfiles(m gpu.Machine, _ gpu.Uses, json bool) error {
	var all []nvidia.Profile
	for _, d := range m.GPUs {
		if !d.Partitioned {
			continue
		}
		profiles, err := nvidia.Host().Profiles(d)
		if err != nil {
			return err
		}
		all = append(all, profiles...)
	}
	return view.Profiles.Print(os.Stdout, json, all)
}

func newMPSCommand() *cobra.Command {
	serving := func(ctx context.Context, e *engine.Engine, _ []string) error {
		served, err := e.MPS(ctx)
		if err == nil && len(served) == 0 {
			err = errors.New("MPS is not running; run `yoq gpu mps start`")
		} else if err == nil {
			_, err = fmt.Println(strings.Join(served, "\n"))
		}
		return err
	}
	return group("mps", "Let containers run on one GPU at the same time",
		&cobra.Command{
			Use: "start [GPU...]", Short: "Start the control daemon for some GPUs, or for all that are free",
			RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
				if err := e.StartMPS(ctx, args); err != nil {
					return err
				}
				return serving(ctx, e, nil)
			}),
		},
		&cobra.Command{Use: "status", Short: "Print the UUIDs of the daemon's GPUs", Args: takes(0, 0), RunE: withEngine(serving)},
		&cobra.Command{
			Use: "stop", Short: "Stop the control daemon", Args: takes(0, 0),
			RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error { return e.StopMPS(ctx) }),
		})
}

func newGPUBenchCommand() *cobra.Command {
	var json bool
	b := nvidia.Bench{Size: 32 << 20}
	cmd := &cobra.Command{
		Use: "bench [flags]", Short: "Time copies between each two GPUs that are free", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if b.Count < 0 || b.Count == 1 || b.Size < 1 || b.Iterations < 1 || b.Iterations > 1e6 {
				return errors.New("give --gpus 2 or more, a --size above 0, and --iterations from 1 to 1000000")
			}
			if err := e.WithGPUs(ctx, b.Run); err != nil {
				return err
			} else if json {
				return view.JSON(os.Stdout, b)
			}
			return view.Copies.Print(os.Stdout, false, b.Pairs)
		}),
	}
	cmd.Flags().IntVar(&b.Count, "gpus", 0, "The `number` of GPUs (default all that are free)")
	cmd.Flags().Func("size", "The `size` of each copy (default 32m)", one(&b.Size, size.Parse))
	cmd.Flags().IntVar(&b.Iterations, "iterations", 100, "The `number` of copies for each pair")
	jsonFlag(cmd, &json)
	return cmd
}
