package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/cluster/trust"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/view"
)

const apiTokenVariable = "YOQ_API_TOKEN"

type remoteAction func(ctx context.Context, c *wire.Client, args []string) error

// withServer gives a command --server, with which it does remote in place of its own work.
// One that has none always does, by default with this host's server.
func withServer(cmd *cobra.Command, remote remoteAction) *cobra.Command {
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
		client, err := dialServers(*servers)
		if err != nil {
			return err
		}
		return explainRemote(remote(cmd.Context(), client, args))
	}
	return cmd
}

func dialServers(list string) (*wire.Client, error) {
	var servers []string
	for host := range strings.SplitSeq(list, ",") {
		server := wire.WithPort(strings.TrimSpace(host), wire.APIPort)
		if u, err := url.Parse("//" + server); err != nil || u.Host != server || u.Hostname() == "" {
			return nil, fmt.Errorf("--server is %q; give a host, or host:port", host)
		}
		servers = append(servers, server)
	}
	token, err := apiToken()
	if err != nil {
		return nil, err
	}
	client := wire.NewClient(token, trust.Bearer(sha256.Sum256([]byte(token))), servers...)
	client.Plain, client.Patience = true, 10*time.Second
	return client, nil
}

func apiToken() (string, error) {
	if token := strings.TrimSpace(os.Getenv(apiTokenVariable)); token != "" {
		return api.ParseToken(token)
	}
	home, err := engine.Home()
	if err != nil {
		return "", err
	}
	token, err := api.ReadToken(home)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("there is no API token; set %s, or copy the server's api_token to %s", apiTokenVariable, home)
	}
	return token, err
}

func explainRemote(err error) error {
	op, failed := errors.AsType[*net.OpError](err)
	switch {
	case errors.Is(err, trust.ErrStranger):
		return fmt.Errorf("%w; set %s to the cluster's API token, or to one from `yoq token create --server`", err, apiTokenVariable)
	case failed && op.Op == "dial":
		return fmt.Errorf("%w; see that `yoq init-server` or `yoq serve` runs there, or name another with --server", err)
	}
	return err
}

// pathOf joins segments, which stay text whatever they hold.
func pathOf(segments ...string) string {
	return "/" + strings.Join(view.Map(segments, url.PathEscape), "/")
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
			return name, explainRemote(wire.Send(ctx, c, http.MethodDelete, route+pathOf(name), wire.Nothing{}))
		})
	}
}
