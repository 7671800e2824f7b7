package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"yoq/internal/console"
	"yoq/internal/engine"
)

func newRunCommand() *cobra.Command {
	var f containerFlags
	var detach bool
	cmd := &cobra.Command{
		Use:   "run [flags] IMAGE|DIRECTORY [COMMAND...]",
		Short: "Create a container and start it",
		Args:  takes(1, unlimited), ValidArgsFunction: completeFirst(imageNames),
		PreRunE: f.complete,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ours, err := console.Describe(f.Config.Interactive && !detach, f.Config.Terminal)
			if err != nil {
				return err
			}
			go console.Prepare()
			go engine.Prepare()
			e, err := openEngine(cmd.Context())
			if err != nil {
				return startFailed(err)
			}
			if f.Config.Env, err = f.env.read(); err != nil {
				return err
			}
			ctx, relay := console.Catch(cmd.Context())
			progress := console.NewProgress(f.quiet)
			f.Transfer = progress.Options(f.platform)
			a, err := e.Run(ctx, f.Request, ours)
			progress.Close()
			switch {
			case err != nil && relay.Interrupted() != 0:
				return exitError{status: relay.Interrupted()}
			case err != nil:
				return startFailed(err)
			case detach:
				a.Close()
				_, err := fmt.Println(a.ID)
				return err
			}
			return exitWith(relay.Run(ctx, a, console.Options{Input: ours.Input, Owner: true}))
		},
	}
	f.register(cmd)
	cmd.Flags().BoolVarP(&detach, "detach", "d", false, "Run in the background, and print the id")
	return cmd
}

func newCreateCommand() *cobra.Command {
	var f containerFlags
	cmd := &cobra.Command{
		Use:   "create [flags] IMAGE|DIRECTORY [COMMAND...]",
		Short: "Create a container and print its id",
		Args:  takes(1, unlimited), ValidArgsFunction: completeFirst(imageNames),
		PreRunE: f.complete,
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) (err error) {
			if f.Config.Env, err = f.env.read(); err != nil {
				return err
			}
			progress := console.NewProgress(f.quiet)
			f.Transfer = progress.Options(f.platform)
			id, err := e.Create(ctx, f.Request)
			progress.Close()
			if err == nil {
				_, err = fmt.Println(id)
			}
			return err
		}),
	}
	f.register(cmd)
	return cmd
}
