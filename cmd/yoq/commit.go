package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"yoq/internal/console"
	"yoq/internal/engine"
)

func newCommitCommand() *cobra.Command {
	var options engine.CommitOptions
	cmd := &cobra.Command{
		Use: "commit [flags] CONTAINER [NAME[:TAG]]", Short: "Make an image of a container",
		Args: takes(1, 2), ValidArgsFunction: completeFirst(containerNames(every)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			ctx, stop := console.UntilInterrupted(ctx) // so that the container is thawed
			defer stop()
			if len(args) == 2 {
				options.Name = args[1]
			}
			img, err := e.Commit(ctx, args[0], options)
			if err == nil {
				_, err = fmt.Println(img.ConfigDigest)
			}
			return err
		}),
	}
	cmd.Flags().StringVarP(&options.Author, "author", "a", "", "The image's `author`")
	cmd.Flags().StringVarP(&options.Message, "message", "m", "", "A `comment` for the image's history")
	cmd.Flags().BoolVarP(&options.Pause, "pause", "p", true, "Pause the container meanwhile, if it has a cgroup")
	return cmd
}
