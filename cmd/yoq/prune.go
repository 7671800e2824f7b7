package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"yoq/image"
	"yoq/internal/engine"
	"yoq/internal/view"
)

func newPruneCommand() *cobra.Command {
	var tagged, json bool
	cmd := &cobra.Command{
		Use: "prune", Short: "Remove untagged images, cached build steps unused for a week, and content that nothing needs", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			reclaimed, err := e.Prune(ctx, tagged)
			if err != nil {
				return err
			}
			return printReclaimed(reclaimed, json)
		}),
	}
	cmd.Flags().BoolVarP(&tagged, "all", "a", false, "Also remove the tagged images that no container has, and the whole build cache")
	cmd.Flags().BoolP("force", "f", false, "Do not ask first; this command never does")
	jsonFlag(cmd, &json)
	return cmd
}

func printReclaimed(r image.Reclaimed, json bool) error {
	if json {
		return view.JSON(os.Stdout, struct {
			Blobs  int   `json:"blobs_removed"`
			Layers int   `json:"layers_removed"`
			Bytes  int64 `json:"bytes_reclaimed"`
		}(r))
	}
	_, err := fmt.Printf("Removed %d blobs and %d layers, reclaiming %s\n", r.Blobs, r.Layers, view.Size(r.Bytes))
	return err
}

// pruneCommand makes a command that asks before it deletes what cannot be pulled again.
// scope says what goes, with the flags as they are when it is called.
func pruneCommand(scope func() string, prune func(context.Context, *engine.Engine) error) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use: "prune", Short: "Remove " + scope(), Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if !force && !confirm("Remove "+scope()) {
				return errors.New("nothing was removed; answer y, or use -f")
			}
			return prune(ctx, e)
		}),
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "Do not ask first")
	return cmd
}

func confirm(question string) bool {
	_, _ = fmt.Fprintf(os.Stderr, "%s? [y/N] ", question)
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n')
	answer = strings.ToLower(strings.TrimSpace(answer))
	return answer == "y" || answer == "yes"
}

func newContainerPruneCommand() *cobra.Command {
	scope := func() string { return "all containers that are not running" }
	return pruneCommand(scope, func(ctx context.Context, e *engine.Engine) error {
		return printNames(e.PruneContainers(ctx))
	})
}

func newSystemPruneCommand() *cobra.Command {
	var tagged, volumes bool
	scope := func() string {
		goes := "all containers that are not running, "
		if volumes {
			goes += "unused anonymous volumes, "
		}
		if tagged {
			return goes + "all unused images and the build cache"
		}
		return goes + "untagged images and the build cache"
	}
	cmd := pruneCommand(scope, func(ctx context.Context, e *engine.Engine) error {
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
		total := image.Reclaimed{Blobs: steps.Blobs + rest.Blobs, Layers: steps.Layers + rest.Layers, Bytes: steps.Bytes + rest.Bytes}
		return printReclaimed(total, false)
	})
	cmd.Flags().BoolVarP(&tagged, "all", "a", false, "Also remove the tagged images that no container has")
	cmd.Flags().BoolVar(&volumes, "volumes", false, "Also remove the anonymous volumes that no container has")
	return cmd
}

func newBuilderPruneCommand() *cobra.Command {
	scope := func() string { return "all cached steps and cache mounts" }
	cmd := pruneCommand(scope, func(ctx context.Context, e *engine.Engine) error {
		reclaimed, err := e.PruneBuilds(ctx)
		if err != nil {
			return err
		}
		return printReclaimed(reclaimed, false)
	})
	cmd.Flags().BoolP("all", "a", false, "Remove all of the cache, as is always done")
	return cmd
}

func newVolumePruneCommand() *cobra.Command {
	var named bool
	scope := func() string {
		if named {
			return "all volumes that no container has, named ones too"
		}
		return "the anonymous volumes that no container has"
	}
	cmd := pruneCommand(scope, func(ctx context.Context, e *engine.Engine) error {
		return printNames(e.PruneVolumes(ctx, named))
	})
	cmd.Flags().BoolVarP(&named, "all", "a", false, "Remove the named ones too")
	return cmd
}
