package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/view"
)

func printTransferred(n engine.NamedImage, quiet bool) (err error) {
	if quiet {
		_, err = fmt.Println(n.Ref)
	} else {
		_, err = fmt.Printf("Digest: %s\n%s\n", n.Digest, n.Ref)
	}
	return err
}

func newPullCommand() *cobra.Command {
	var platform string
	var quiet bool
	cmd := &cobra.Command{
		Use: "pull [flags] IMAGE", Short: "Fetch an image from a registry",
		Args: takes(1, 1), ValidArgsFunction: completeFirst(imageNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			progress := console.NewProgress(quiet)
			pulled, err := e.Pull(ctx, args[0], progress.Options(platform))
			progress.Close()
			if err != nil {
				return err
			}
			return printTransferred(pulled, quiet)
		}),
	}
	cmd.Flags().StringVar(&platform, "platform", "", "The image's `os/arch`, if not this machine's")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Print only the name")
	return cmd
}

func newPushCommand() *cobra.Command {
	var quiet bool
	cmd := &cobra.Command{
		Use: "push [flags] IMAGE [TARGET]", Short: "Send an image to a registry",
		Args: takes(1, 2), ValidArgsFunction: complete(imageNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			progress := console.NewProgress(quiet)
			pushed, err := e.Push(ctx, args[0], args[len(args)-1], progress.Options(""))
			progress.Close()
			if err != nil {
				return err
			}
			return printTransferred(pushed, quiet)
		}),
	}
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Print only the name")
	return cmd
}

func newTagCommand() *cobra.Command {
	return &cobra.Command{
		Use: "tag IMAGE NAME[:TAG]", Short: "Give an image another name",
		Args: takes(2, 2), ValidArgsFunction: complete(imageNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error { return e.Tag(ctx, args[0], args[1]) }),
	}
}

func newRmiCommand(name string) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use: name + " [flags] IMAGE...", Short: "Remove images, and the layers that nothing else needs",
		Args: takes(1, unlimited), ValidArgsFunction: complete(imageNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			failed := forEach(names, func(name string) (string, error) {
				removed, err := e.Untag(ctx, name, force)
				return unlessAbsent(force, strings.Join(view.Map(removed, describeRemoval), "\n"), err)
			})
			if _, err := e.Collect(ctx); err != nil {
				return err
			}
			return failed
		}),
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "Remove the name even if a container has the image, and pass over one that is not there")
	return cmd
}

func describeRemoval(n engine.NamedImage) string {
	if n.Ref == nil {
		return "Deleted: " + n.ConfigDigest.String()
	}
	return "Untagged: " + n.Ref.Familiar()
}
