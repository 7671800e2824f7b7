package main

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/manifest"
)

// appName needs no file that loads, since a broken one must not keep an app from being stopped.
func (f *sourceFlags) appName(ctx context.Context, m *app.Manager) (string, error) {
	loaded, err := manifest.Load(f.Source)
	switch {
	case err == nil:
		return loaded.App, nil
	case f.Name != "":
		return f.Name, nil
	}
	if name := m.AppliedFrom(ctx, f.Files); name != "" {
		return name, nil
	}
	return "", explainInvalid(err)
}

func newDownCommand(source *sourceFlags) *cobra.Command {
	var volumes bool
	var timeout *time.Duration
	cmd := &cobra.Command{
		Use: "down [flags]", Short: "Stop an app and remove its containers", Args: takes(0, 0),
		RunE: withApps(func(ctx context.Context, m *app.Manager, _ []string) error {
			name, err := source.appName(ctx, m)
			if err != nil {
				return err
			}
			interrupted, _ := console.Interrupts(ctx)
			return stopApp(ctx, m, name, interrupted.Done(), func() error { return m.Down(ctx, name, timeout, volumes) })
		}),
	}
	flags := cmd.Flags()
	source.register(flags)
	timeoutFlag(flags, &timeout)
	flags.BoolVarP(&volumes, "volumes", "v", false, "Remove its volumes and its history too")
	alwaysHolds(flags, "remove-orphans")
	return cmd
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
	return cmd
}
