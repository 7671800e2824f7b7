package main

import (
	"context"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/remote"
)

func newDownCommand(source *sourceFlags) *cobra.Command {
	var volumes bool
	var timeout *time.Duration
	cmd := &cobra.Command{
		Use: "down [flags]", Short: "Stop an app and remove its containers", Args: takes(0, 0),
		RunE: withApps(func(ctx context.Context, m *app.Manager, _ []string) error {
			name, err := source.appName(ctx, m, volumes)
			if err != nil {
				return err
			}
			interrupted, _ := console.Interrupts(ctx)
			return stopApp(ctx, m, name, nil, interrupted.Done(), func() error { return m.Down(ctx, name, timeout, volumes) })
		}),
	}
	flags := cmd.Flags()
	source.register(flags)
	timeoutFlag(flags, &timeout)
	flags.BoolVarP(&volumes, "volumes", "v", false, "Remove its volumes and its history too")
	alwaysHolds(flags, "remove-orphans")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, _ []string) error {
		name, err := source.remoteName()
		if err != nil {
			return err
		}
		asked := api.DownRequest{Volumes: volumes}
		if timeout != nil {
			asked.Timeout = new(int32(timeout.Seconds()))
		}
		return wire.Send(ctx, c, http.MethodPost, remote.Path("apps", name, "down"), asked)
	})
}
