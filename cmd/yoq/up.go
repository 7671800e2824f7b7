package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/engine"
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
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			if f.Only, f.Wanted = args, args; f.noBuild {
				f.Stale = func(string) bool { return false }
			}
			if f.json && !f.detach && !f.dryRun {
				return errors.New("--json is for an outcome; add -d or --dry-run")
			}
			loaded, err := f.load()
			if err != nil {
				return err
			}
			if f.dryRun {
				return f.printDiff(m.Diff(ctx, loaded, f.Options))
			}
			if f.exitFrom != "" && !slices.ContainsFunc(loaded.Services, func(s manifest.Service) bool { return s.Name == f.exitFrom }) {
				return fmt.Errorf("the app has no service %q to take the exit status from; name one of its own", f.exitFrom)
			}
			if !f.detach {
				return f.foreground(ctx, m, loaded)
			}
			return awaitRelease(ctx, m, f.json, func(ctx context.Context) (app.Release, error) { return m.Apply(ctx, loaded, f.Options) })
		}),
	}
	f.register(cmd)
	return withServer(cmd, f.remote)
}

func (f *upFlags) printDiff(diff app.Diff, err error) error {
	if err != nil {
		return err
	} else if f.json {
		return view.JSON(os.Stdout, diff)
	}
	return view.Diff(os.Stdout, diff)
}

// awaitRelease reports a release's outcome. If it is interrupted, the release goes on without it.
func awaitRelease(ctx context.Context, m *app.Manager, json bool, apply func(context.Context) (app.Release, error)) error {
	ctx, _ = console.Interrupts(ctx)
	r, err := apply(ctx)
	switch {
	case ctx.Err() != nil && r.Status.Unfinished():
		cause := fmt.Errorf("interrupted; release %s goes on in the background, unless `yoq rollout cancel` ends it", r.ID)
		return exitError{128 + int(unix.SIGINT), errors.Join(cause, m.HandOver())}
	case ctx.Err() != nil && err != nil:
		return exitError{status: 128 + int(unix.SIGINT)}
	case r.ID == "":
		return err
	}
	return printOutcome(view.NewReport(r), json, err)
}

func printOutcome(r view.Report, json bool, err error) error {
	if json {
		return errors.Join(err, view.JSON(os.Stdout, r))
	} else if err != nil {
		return err
	}
	outcome := fmt.Sprint(len(r.Targets), " started")
	if len(r.Targets) == 0 {
		outcome = "nothing to start"
	}
	_, err = fmt.Printf("%s: release %s is completed, %s\n", r.App, r.ReleaseID, outcome)
	return err
}
