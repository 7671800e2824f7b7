package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"yoq/image"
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
			if json {
				return view.JSON(os.Stdout, usage)
			}
			rows := view.Map(usage, func(u engine.DiskUsage) []string {
				return []string{u.Type, fmt.Sprint(u.Total), fmt.Sprint(u.Active), view.Size(u.Bytes), view.Size(u.Reclaimable)}
			})
			return view.Table(os.Stdout, slices.Insert(rows, 0, []string{"TYPE", "TOTAL", "ACTIVE", "SIZE", "RECLAIMABLE"}))
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

// pruneCommand makes a command that asks before it deletes what cannot be pulled again.
func pruneCommand(summary string, prune func(context.Context, *engine.Engine) error) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use: "prune", Short: summary, Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if !force {
				_, _ = fmt.Fprintf(os.Stderr, "%s? [y/N] ", summary)
				answer, _ := bufio.NewReader(os.Stdin).ReadString('\n')
				if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
					return errors.New("nothing was removed; answer y, or use -f")
				}
			}
			return prune(ctx, e)
		}),
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "Do not ask first")
	return cmd
}

func printNames(names []string, err error) error {
	for _, name := range names {
		_, _ = fmt.Println(name)
	}
	return err
}

func newContainerPruneCommand() *cobra.Command {
	return pruneCommand("Remove all containers that are not running", func(ctx context.Context, e *engine.Engine) error {
		return printNames(e.PruneContainers(ctx))
	})
}

func newSystemPruneCommand() *cobra.Command {
	var tagged, volumes bool
	cmd := pruneCommand("Remove all containers that are not running, untagged images and the build cache", func(ctx context.Context, e *engine.Engine) error {
		err := printNames(e.PruneContainers(ctx))
		if err == nil && volumes {
			err = printNames(e.PruneVolumes(ctx, false))
		}
		if err != nil {
			return err
		}
		steps, err := e.PruneBuilds(ctx)
		if err != nil {
			return err
		}
		rest, err := e.Prune(ctx, tagged)
		if err != nil {
			return err
		}
		return printReclaimed(image.Reclaimed{Blobs: steps.Blobs + rest.Blobs, Layers: steps.Layers + rest.Layers, Bytes: steps.Bytes + rest.Bytes}, false)
	})
	cmd.Flags().BoolVarP(&tagged, "all", "a", false, "Also remove the tagged images that no container has")
	cmd.Flags().BoolVar(&volumes, "volumes", false, "Also remove the anonymous volumes that no container has")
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
			if s.Version = version; json {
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
