package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/app"
	"yoq/internal/engine"
	"yoq/internal/view"
)

func newServiceCommand() *cobra.Command {
	return group("service", "Manage apps' services, and those that containers join with --network-alias",
		newServiceListCommand(), newDrainCommand(), newScaleCommand(),
		newOverrideCommand("pause", "Take services out of traffic, and leave them running", (*app.Manager).Pause, true),
		newOverrideCommand("play", "Give paused services traffic again", (*app.Manager).Pause, false),
		newOverrideCommand("disable", "Stop services, and keep them stopped", (*app.Manager).Disable, true),
		newOverrideCommand("enable", "Start disabled services again", (*app.Manager).Disable, false))
}

// findService takes "NAME" or "APP/NAME", or a name within the app of an --app flag.
func findService(ctx context.Context, m *app.Manager, within, ref string) (name, service string, err error) {
	if within != "" {
		ref = within + "/" + ref
	}
	return m.Find(ctx, ref)
}

func newOverrideCommand(verb, summary string, set func(*app.Manager, context.Context, string, string, bool) error, to bool) *cobra.Command {
	var within string
	cmd := &cobra.Command{
		Use: verb + " [flags] SERVICE...", Short: summary, Args: takes(1, unlimited), ValidArgsFunction: complete(workloadNames),
		RunE: withApps(func(ctx context.Context, m *app.Manager, refs []string) error {
			return forEach(refs, func(ref string) (string, error) {
				name, service, err := findService(ctx, m, within, ref)
				if err != nil {
					return "", err
				}
				return ref, set(m, ctx, name, service, to)
			})
		}),
	}
	cmd.Flags().StringVar(&within, "app", "", "The `name` of their app")
	return cmd
}

func newScaleCommand() *cobra.Command {
	var within string
	cmd := &cobra.Command{
		Use: "scale [flags] SERVICE REPLICAS", Short: "Change a service's number of replicas", Args: takes(1, 2), ValidArgsFunction: completeFirst(workloadNames),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			ref, count, _ := strings.Cut(strings.Join(args, "="), "=") // Docker writes web=3.
			replicas, err := strconv.Atoi(count)
			if err != nil {
				return fmt.Errorf("%q is not a number of replicas; write `yoq service scale %s 3`", count, ref)
			}
			name, service, err := findService(ctx, m, within, ref)
			if err != nil {
				return err
			}
			return m.Scale(ctx, name, service, replicas)
		}),
	}
	cmd.Flags().StringVar(&within, "app", "", "The `name` of its app")
	return cmd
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
