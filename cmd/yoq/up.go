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
	"yoq/internal/remote"
	"yoq/internal/view"
	"yoq/manifest"
)

type upFlags struct {
	*sourceFlags
	app.Options
	detach, dev, dryRun, json bool
	noBuild, noColor, abort   bool
	exitFrom                  string
	timeout                   *time.Duration
}

func (f *upFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	timeoutFlag(flags, &f.timeout)
	alias(flags, map[string]string{"watch": "dev", "wait": "detach"})
	f.sourceFlags.register(flags)
	flags.BoolVarP(&f.detach, "detach", "d", false, "Return once the release has an outcome, and leave the app running")
	flags.BoolVar(&f.dev, "dev", false, "Restart or rebuild a service when its files change")
	flags.BoolVar(&f.dryRun, "dry-run", false, "Print what would change")
	flags.BoolVar(&f.json, "json", false, "With -d or --dry-run, print the outcome as JSON")
	flags.BoolVar(&f.SkipPreflight, "skip-preflight", false, "Do not check ports, mounts, volumes and secrets first")
	flags.BoolVar(&f.Alone, "no-deps", false, "Leave out what the named services depend on")
	flags.BoolVar(&f.Recreate, "force-recreate", false, "Replace containers even if nothing differs")
	flags.BoolVar(&f.Keep, "no-recreate", false, "Replace no container")
	flags.BoolVar(&f.noBuild, "no-build", false, "Build only the images that are missing")
	flags.Func("pull", "When to pull images: `missing`, always or never", one(&f.Pull, engine.ParsePullPolicy))
	flags.BoolVar(&f.Sensitive, "allow-sensitive-mount", false, "Allow mounting the host's system directories and yoq's state")
	flags.BoolVar(&f.noColor, "no-color", false, "Print no colours")
	flags.BoolVar(&f.abort, "abort-on-container-exit", false, "Stop the app when any service ends")
	flags.StringVar(&f.exitFrom, "exit-code-from", "", "Stop the app when this `service` ends, and exit as it did")
	alwaysHolds(flags, "build", "remove-orphans")
	for _, names := range [][]string{
		{"dev", "dry-run"}, {"force-recreate", "no-recreate"}, {"build", "no-build"},
		{"detach", "dev", "exit-code-from"}, {"detach", "dev", "abort-on-container-exit"},
	} {
		cmd.MarkFlagsMutuallyExclusive(names...)
	}
}

func newUpCommand(source *sourceFlags) *cobra.Command {
	f := upFlags{sourceFlags: source}
	cmd := &cobra.Command{
		Use: "up [flags] [SERVICE...]", Short: "Run an app from its manifest or Compose file, changing only what differs",
		RunE: withApps(f.local),
	}
	f.register(cmd)
	return withServer(cmd, f.remote)
}

// loadFor narrows the source and the options to the named services, if there are any, and loads the app.
func (f *upFlags) loadFor(services []string) (*manifest.App, error) {
	f.Only, f.Wanted = services, services
	if f.noBuild {
		f.Stale = func(string) bool { return false }
	}
	return f.load()
}

func (f *upFlags) local(ctx context.Context, m *app.Manager, services []string) error {
	if f.json && !f.detach && !f.dryRun {
		return errors.New("--json is for an outcome; add -d or --dry-run")
	}
	loaded, err := f.loadFor(services)
	switch {
	case err != nil:
		return err
	case f.dryRun:
		return f.printDiff(m.Diff(ctx, loaded, f.Options))
	case f.exitFrom != "" && !slices.ContainsFunc(loaded.Services, func(s manifest.Service) bool { return s.Name == f.exitFrom }):
		return fmt.Errorf("the app has no service %q to take the exit status from; name one of its own", f.exitFrom)
	case !f.detach:
		return f.foreground(ctx, m, loaded)
	}
	return awaitRelease(ctx, m, f.json, func(ctx context.Context) (app.Release, error) { return m.Apply(ctx, loaded, f.Options) })
}

// remote always detaches.
func (f *upFlags) remote(ctx context.Context, c *wire.Client, services []string) error {
	if f.dev || f.abort || f.exitFrom != "" || f.timeout != nil {
		return errors.New("--dev, --timeout, --abort-on-container-exit and --exit-code-from are for an app in the foreground; " +
			"drop them, or --server")
	}
	e, err := openEngine(ctx)
	if err != nil {
		return err
	}
	loaded, err := f.loadFor(services)
	if err != nil {
		return err
	}
	snapshot, err := f.snapshotFor(ctx, c, e, loaded)
	if err != nil {
		return err
	}
	f.Identities = app.IdentitiesAsked()
	query := api.ApplyQuery(f.Options, loaded.Inactive)
	if f.dryRun {
		return f.printDiff(wire.Call[app.Diff](ctx, c, http.MethodPost, "/apps/dry-run?"+query, snapshot))
	}
	return awaitRemoteRelease(ctx, f.json, func(ctx context.Context) (api.Outcome, error) {
		return remote.Release(ctx, c, snapshot.App, "/apps/apply?"+query, snapshot)
	})
}

func (f *upFlags) snapshotFor(ctx context.Context, c *wire.Client, e *engine.Engine, loaded *manifest.App) (manifest.Snapshot, error) {
	server, err := wire.Get[api.Version](ctx, c, "/version")
	switch {
	case err != nil || !server.Cluster: // Any other server is on this host, and has its files.
		return loaded.Snapshot, err
	case f.dryRun: // It builds and sends nothing.
		snapshot, _ := app.New(e, console.Board{}).Portable(ctx, loaded.Snapshot, f.Options)
		return snapshot, nil
	}
	return remote.Ship(ctx, c, e, loaded, f.Options)
}

func (f *upFlags) printDiff(diff app.Diff, err error) error {
	if err != nil {
		return err
	} else if f.json {
		return view.JSON(os.Stdout, diff)
	}
	return view.Diff(os.Stdout, diff)
}
