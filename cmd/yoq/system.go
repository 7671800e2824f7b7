package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/view"
)

func newSystemCommand() *cobra.Command {
	return group("system", "Measure and reclaim disk space", newDfCommand(), newInfoCommand(), newSystemPruneCommand())
}

func newDfCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "df", Short: "Show the disk space that images, containers and volumes take", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			usage, err := e.DiskUsage(ctx)
			if err != nil {
				return err
			}
			return view.Disk.Print(os.Stdout, json, usage)
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

func newInfoCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "info", Short: "Show where the state is, and how much it holds", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			s, err := e.Summary(ctx)
			if err != nil {
				return err
			}
			s.Version = version
			if json {
				return view.JSON(os.Stdout, s)
			}
			return view.Table(os.Stdout, [][]string{
				{"Version:", s.Version}, {"Rootless:", fmt.Sprint(s.Rootless)}, {"State:", s.StateDir}, {"Runtime:", s.RuntimeDir},
				{"Containers:", fmt.Sprintf("%d (%d running)", s.Containers, s.Running)}, {"Images:", fmt.Sprint(s.Images)},
			})
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

func newVersionCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "version", Short: "Print the version", Args: takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			if json {
				return view.JSON(os.Stdout, map[string]string{"version": version})
			}
			_, err := fmt.Println("yoq", version)
			return err
		},
	}
	jsonFlag(cmd, &json)
	return cmd
}
