package main

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/view"
)

func newServiceCommand() *cobra.Command {
	return group("service", "Manage the services that containers join with --network-alias", newServiceListCommand(), newDrainCommand())
}

func newServiceListCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "ls", Aliases: []string{"list"}, Short: "List services, with their addresses and backends", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			services, err := e.Services(ctx)
			if err != nil {
				return err
			}
			return view.Services.Print(os.Stdout, json, services)
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

func newDrainCommand() *cobra.Command {
	var undo bool
	cmd := &cobra.Command{
		Use: "drain [flags] CONTAINER...", Short: "Give containers no new connections from their services",
		Args: takes(1, unlimited), ValidArgsFunction: complete(containerNames(active)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, refs []string) error {
			return forEach(refs, func(ref string) (string, error) { return ref, e.Drain(ctx, ref, !undo) })
		}),
	}
	cmd.Flags().BoolVar(&undo, "undo", false, "Give them connections again")
	return cmd
}
