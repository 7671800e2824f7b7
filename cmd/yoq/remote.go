package main

import (
	"context"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/cluster/wire"
	"yoq/internal/remote"
	"yoq/internal/view"
)

type remoteAction func(ctx context.Context, c *wire.Client, args []string) error

// withServer gives a command --server, with which it does action in place of its own work.
// One that has none always does, by default with this host's server.
func withServer(cmd *cobra.Command, action remoteAction) *cobra.Command {
	local, usage := cmd.RunE, "Act on a cluster, or on a `host[:port]` that serves the API; name several between commas"
	if local == nil {
		usage += " (default 127.0.0.1)"
	}
	servers := cmd.Flags().String("server", "", usage)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		given := cmd.Flags().Changed("server")
		if !given && local != nil {
			return local(cmd, args)
		} else if !given {
			*servers = "127.0.0.1"
		}
		client, err := remote.Dial(*servers)
		if err != nil {
			return err
		}
		return remote.Explain(action(cmd.Context(), client, args))
	}
	return cmd
}

// listing prints what a route lists.
func listing[T any](l view.Listing[T], json *bool, path string) remoteAction {
	return func(ctx context.Context, c *wire.Client, _ []string) error {
		return printRemote(ctx, c, l, *json, path)
	}
}

func printRemote[T any](ctx context.Context, c *wire.Client, l view.Listing[T], json bool, path string) error {
	rows, err := wire.Get[[]T](ctx, c, path)
	if err != nil {
		return err
	}
	return l.Print(os.Stdout, json, rows)
}

// deleting deletes each argument beneath a route.
func deleting(route string) remoteAction {
	return func(ctx context.Context, c *wire.Client, args []string) error {
		return forEach(args, func(name string) (string, error) {
			return name, remote.Explain(wire.Send(ctx, c, http.MethodDelete, route+remote.Path(name), wire.Nothing{}))
		})
	}
}
