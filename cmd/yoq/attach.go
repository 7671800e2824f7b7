package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"yoq/internal/console"
	"yoq/internal/engine"
)

func newStartCommand() *cobra.Command {
	var attach, interactive bool
	cmd := &cobra.Command{
		Use:   "start [flags] CONTAINER...",
		Short: "Start stopped containers",
		Args:  takes(1, unlimited), ValidArgsFunction: complete(containerNames(stopped)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, refs []string) error {
			if !attach && !interactive {
				return forEach(refs, func(ref string) (string, error) {
					a, err := e.Start(ctx, ref, engine.Console{})
					if err == nil {
						a.Close()
					}
					return ref, err
				})
			}
			if len(refs) > 1 {
				return errors.New("only one container can be attached to; start the others without -a or -i")
			}
			c, err := e.Container(ctx, refs[0])
			if err != nil {
				return err
			}
			ours, err := console.Describe(interactive && c.Config.Interactive, c.Config.Terminal)
			if err != nil {
				return err
			}
			ctx, relay := console.Catch(ctx)
			a, err := e.Start(ctx, c.ID, ours)
			if err != nil {
				return programFailed(err)
			}
			return exitWith(relay.Run(ctx, a, console.Options{Input: ours.Input, Owner: !c.Active()}))
		}),
	}
	cmd.Flags().BoolVarP(&attach, "attach", "a", false, "Show the output, pass signals on and exit as the program does")
	cmd.Flags().BoolVarP(&interactive, "interactive", "i", false, "As -a, and pass the input on")
	return cmd
}

func newAttachCommand() *cobra.Command {
	var noInput bool
	cmd := &cobra.Command{
		Use:   "attach [flags] CONTAINER",
		Short: "Connect to a running container; Ctrl-P Ctrl-Q leaves its terminal",
		Args:  takes(1, 1), ValidArgsFunction: completeFirst(containerNames(active)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			ctx, relay := console.Catch(ctx)
			a, err := e.Attach(ctx, args[0])
			if err != nil {
				return err
			}
			return exitWith(relay.Run(ctx, a, console.Options{Input: !noInput}))
		}),
	}
	cmd.Flags().BoolVar(&noInput, "no-stdin", false, "Do not pass the input on")
	return cmd
}
