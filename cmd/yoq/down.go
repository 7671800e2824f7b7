package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/manifest"
)

// appName needs no file that loads, since a broken one must not keep an app from
// being stopped. But a name that is only inferred is not enough to delete data by.
func (f *sourceFlags) appName(ctx context.Context, m *app.Manager, deleting bool) (string, error) {
	loaded, err := manifest.Load(f.Source)
	switch {
	case err == nil:
		return loaded.App, nil
	case f.Name != "":
		return f.Name, nil
	}
	name, wanted := m.AppliedFrom(ctx, f.Files), os.Getenv("COMPOSE_PROJECT_NAME")
	mistyped := slices.ContainsFunc(f.Files, func(file string) bool {
		_, err := os.Stat(file)
		return err != nil
	})
	switch {
	case name == "" || mistyped || wanted != "" && wanted != name:
		return "", explainInvalid(err)
	case deleting:
		return "", fmt.Errorf("the app's file does not load; if you mean the volumes of %s, add -p %[1]s", name)
	}
	return name, nil
}

// remoteName is appName where nothing was applied from.
func (f *sourceFlags) remoteName() (string, error) {
	loaded, err := manifest.Load(f.Source)
	if err == nil {
		return loaded.App, nil
	} else if f.Name != "" {
		return f.Name, nil
	}
	return "", explainInvalid(err)
}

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
		return wire.Send(ctx, c, http.MethodPost, pathOf("apps", name, "down"), asked)
	})
}

func newRunWorkerCommand() *cobra.Command {
	var source sourceFlags
	var options app.Options
	var interactive bool
	cmd := &cobra.Command{
		Use: "run-worker [flags] NAME [-- COMMAND...]", Short: "Run one of an app's workers or crons to its end", Args: takes(1, unlimited),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			source.Wanted = args[:1]
			loaded, err := source.load()
			if err != nil {
				return err
			}
			if mesh := app.IsMesh(loaded, args[0]); mesh && interactive {
				return errors.New("the ranks of a gpu_mesh take no input; drop -i")
			} else if mesh {
				ctx, _ = console.Interrupts(ctx)
				return exitWith(m.RunToEnd(ctx, loaded, args[0], args[1:], options, os.Stdout))
			}
			ctx, relay := console.Catch(ctx)
			a, err := m.Run(ctx, loaded, args[0], args[1:], options, engine.Console{Input: interactive})
			switch {
			case errors.Is(err, context.Canceled):
				return exitError{status: relay.Interrupted()}
			case err != nil:
				return programFailed(err)
			}
			return exitWith(relay.Run(ctx, a, console.Options{Input: interactive, Owner: true}))
		}),
	}
	flags := cmd.Flags()
	source.register(flags)
	flags.BoolVarP(&interactive, "interactive", "i", false, "Pass the input on")
	flags.BoolVar(&options.Alone, "no-deps", false, "Do not start what it depends on")
	flags.BoolVar(&options.Sensitive, "allow-sensitive-mount", false, "Allow mounting the host's system directories and yoq's state")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		if len(args) > 1 || interactive || options.Alone || options.Sensitive {
			return errors.New("a server runs a worker as its release has it; drop the command and the other flags, or --server")
		}
		source.Wanted = args
		name, err := source.remoteName()
		if err != nil {
			return err
		}
		return runRemoteWorker(ctx, c, name, args[0])
	})
}
