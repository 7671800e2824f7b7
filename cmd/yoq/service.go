package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/view"
)

func newServiceCommand() *cobra.Command {
	return group("service", "Manage apps' services, and those that containers join with --network-alias",
		newServiceListCommand(), newDrainCommand(), newScaleCommand(),
		newOverrideCommand("pause", "Take services out of traffic, and leave them running", api.OverrideRequest{Paused: new(true)}),
		newOverrideCommand("play", "Give paused services traffic again", api.OverrideRequest{Paused: new(false)}),
		newOverrideCommand("disable", "Stop services, and keep them stopped", api.OverrideRequest{Disabled: new(true)}),
		newOverrideCommand("enable", "Start disabled services again", api.OverrideRequest{Disabled: new(false)}))
}

// findService takes "NAME" or "APP/NAME", or a name within the app of an --app flag.
func findService(ctx context.Context, m *app.Manager, within, ref string) (name, service string, err error) {
	if within != "" {
		ref = within + "/" + ref
	}
	return m.Find(ctx, ref)
}

func newOverrideCommand(verb, summary string, change api.OverrideRequest) *cobra.Command {
	var within string
	cmd := &cobra.Command{
		Use: verb + " [flags] SERVICE...", Short: summary, Args: takes(1, unlimited), ValidArgsFunction: complete(workloadNames),
		RunE: withApps(func(ctx context.Context, m *app.Manager, refs []string) error {
			return forEach(refs, func(ref string) (string, error) {
				name, service, err := findService(ctx, m, within, ref)
				if err != nil {
					return "", err
				}
				return ref, change.Apply(ctx, m, name, service)
			})
		}),
	}
	cmd.Flags().StringVar(&within, "app", "", "The `name` of their app")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, refs []string) error {
		return forEach(refs, func(ref string) (string, error) { return ref, overrideRemote(ctx, c, within, ref, change) })
	})
}

func parseScale(args []string) (ref string, replicas int, err error) {
	ref, count, _ := strings.Cut(strings.Join(args, "="), "=") // Docker writes web=3.
	if replicas, err = strconv.Atoi(count); err != nil {
		err = fmt.Errorf("%q is not a number of replicas; write `yoq service scale %s 3`", count, ref)
	}
	return ref, replicas, err
}

func newScaleCommand() *cobra.Command {
	var within string
	cmd := &cobra.Command{
		Use: "scale [flags] SERVICE REPLICAS", Short: "Change a service's number of replicas",
		Args: takes(1, 2), ValidArgsFunction: completeFirst(workloadNames),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			ref, replicas, err := parseScale(args)
			if err != nil {
				return err
			}
			name, service, err := findService(ctx, m, within, ref)
			if err != nil {
				return err
			}
			return m.Scale(ctx, name, service, replicas)
		}),
	}
	cmd.Flags().StringVar(&within, "app", "", "The `name` of its app")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		ref, replicas, err := parseScale(args)
		if err != nil {
			return err
		}
		return overrideRemote(ctx, c, within, ref, api.OverrideRequest{Replicas: &replicas})
	})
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

func overrideRemote(ctx context.Context, c *wire.Client, within, ref string, asked api.OverrideRequest) error {
	app, service, err := remoteService(within, ref)
	if err != nil {
		return err
	}
	return wire.Send(ctx, c, http.MethodPost, remote.Path("apps", app, "services", service), asked)
}
