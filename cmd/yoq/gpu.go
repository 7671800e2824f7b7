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
	change := func(use, summary string, count int, act func(d gpu.Device, args []string) error) *cobra.Command {
		return &cobra.Command{
			Use: use, Short: summary, Args: takes(count, count),
			RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
				return e.ChangeGPU(ctx, args[0], count == 1, func(d gpu.Device) error { return act(d, args[1:]) })
			}),
		}
	}
	return group("mig", "Cut a GPU into isolated instances",
		aliased(gpuListing("list", "List the instances", func(m gpu.Machine, _ gpu.Uses, json bool) error {
			return view.Instances.Print(os.Stdout, json, slices.DeleteFunc(m.Devices(), func(d gpu.Device) bool { return d.Instance == nil }))
		}), "ls"),
		gpuListing("profiles", "List the sizes that an instance can have", printProfiles),
		change("enable GPU", "Put a GPU in MIG mode", 1, func(d gpu.Device, _ []string) error { return nvidia.Host().Partition(d, true) }),
		change("disable GPU", "Make a GPU whole again", 1, func(d gpu.Device, _ []string) error { return nvidia.Host().Partition(d, false) }),
		change("create GPU PROFILE", "Make an instance, and print its UUID", 2, func(d gpu.Device, args []string) error {
			uuid, err := nvidia.Host().CreateInstance(d, args[0])
			if err == nil {
				_, err = fmt.Println(uuid)
			}
			return err
		}),
		aliased(change("destroy INSTANCE", "Remove an instance", 1, func(d gpu.Device, _ []string) error { return nvidia.Host().DestroyInstance(d) }), "rm"))
}

func printProfiles(m gpu.Machine, _ gpu.Uses, json bool) error {
	all, rows := []nvidia.Profile{}, [][]string{{"GPU", "PROFILE", "MEMORY", "FREE"}}
	for _, d := range slices.DeleteFunc(m.GPUs, func(d gpu.Device) bool { return !d.Partitioned }) {
		profiles, err := nvidia.Host().Profiles(d)
		if all = append(all, profiles...); err != nil {
			return err
		}
	}
	if json {
		return view.JSON(os.Stdout, all)
	}
	for _, p := range all {
		rows = append(rows, []string{fmt.Sprint(p.GPU), p.Name, fmt.Sprint(p.VRAMMB, " MiB"), fmt.Sprint(p.Free)})
	}
	return view.Table(os.Stdout, rows)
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
