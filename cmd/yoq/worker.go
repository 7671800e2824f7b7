package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/runtime"
)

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
			if app.IsMesh(loaded, args[0]) {
				if interactive {
					return errors.New("the ranks of a gpu_mesh take no input; drop -i")
				}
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

func runRemoteWorker(ctx context.Context, c *wire.Client, app, worker string) error {
	run, err := wire.Call[api.WorkerRun](ctx, c, http.MethodPost, remote.Path("apps", app, "workers", worker, "run"), wire.Nothing{})
	if err == nil {
		_, err = fmt.Print(run.Output)
	}
	if run.ExitCode == runtime.UnknownExit && run.Output == "" {
		console.Board{}.Warn("nothing was heard of the run; if `yoq nodes` has its node as offline, it may have done part of its work")
	}
	return exitWith(run.ExitCode, err)
}
