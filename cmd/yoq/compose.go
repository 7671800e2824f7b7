package main

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/view"
	"yoq/manifest"
)

// newComposeCommand takes its own flags before the subcommand, where `logs` has another -f.
func newComposeCommand() *cobra.Command {
	source := &sourceFlags{manifest.Source{Compose: true}}
	cmd := group("compose", "Run a Compose file with Docker Compose's commands",
		newUpCommand(source), newDownCommand(source), newComposePsCommand(source), newComposeLogsCommand(source), newComposeExecCommand(source),
		newComposeBuildCommand(source), newComposeConfigCommand(source), newComposeStopCommand(source))
	source.register(cmd.Flags())
	return cmd
}

type projectAction func(ctx context.Context, e *engine.Engine, m *app.Manager, name string, args []string) error

func (f *sourceFlags) withProject(do projectAction) func(*cobra.Command, []string) error {
	return withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
		m := app.New(e, console.Board{})
		name, err := f.appName(ctx, m, false)
		if err != nil {
			return err
		}
		return do(ctx, e, m, name, args)
	})
}

func checkServices(ctx context.Context, m *app.Manager, name string, services []string) error {
	for _, service := range services {
		if _, _, err := m.Find(ctx, name+"/"+service); err != nil {
			return err
		}
	}
	return nil
}

func newComposePsCommand(source *sourceFlags) *cobra.Command {
	var all, quiet, services, json bool
	var format string
	cmd := &cobra.Command{
		Use: "ps [flags] [SERVICE...]", Short: "List the app's containers",
		RunE: source.withProject(func(ctx context.Context, e *engine.Engine, m *app.Manager, name string, args []string) error {
			if err := checkServices(ctx, m, name, args); err != nil {
				return err
			}
			members, err := e.Members(ctx, name, "")
			if err != nil {
				return err
			}
			members = slices.DeleteFunc(members, func(c engine.Container) bool {
				return !all && !c.Active() || len(args) > 0 && !slices.Contains(args, c.Config.Role.Name)
			})
			slices.Reverse(members)
			switch {
			case json:
				return view.JSON(os.Stdout, view.Map(members, view.NewContainer))
			case services:
				return printNames(distinct(view.Map(members, func(c engine.Container) string { return c.Config.Role.Name })), nil)
			case quiet:
				format = "{{.ID}}"
			case format == "table":
				format = view.ProjectTable
			}
			return view.Format(os.Stdout, format, &view.ProjectHeader, view.Map(members, view.NewProjectRow))
		}),
	}
	jsonFlag(cmd, &json)
	cmd.Flags().BoolVarP(&all, "all", "a", false, "List those that are not running too")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Print only ids")
	cmd.Flags().BoolVar(&services, "services", false, "Print only the services' names")
	cmd.Flags().StringVar(&format, "format", "table", "Print each through a Go `template`, or json")
	return cmd
}

func newComposeLogsCommand(source *sourceFlags) *cobra.Command {
	var f logFlags
	var noColor, plain bool
	cmd := &cobra.Command{
		Use: "logs [flags] [SERVICE...]", Short: "Print the output of the app's containers",
		RunE: source.withProject(func(ctx context.Context, _ *engine.Engine, m *app.Manager, name string, args []string) error {
			if err := checkServices(ctx, m, name, args); err != nil {
				return err
			}
			return f.printMerged(ctx, m, name, args, console.Merger{Colour: !noColor && console.Colourful(), Plain: plain})
		}),
	}
	f.register(cmd.Flags())
	cmd.Flags().BoolVar(&noColor, "no-color", false, "Print no colours")
	cmd.Flags().BoolVar(&plain, "no-log-prefix", false, "Print no names")
	return cmd
}

func newComposeExecCommand(source *sourceFlags) *cobra.Command {
	var f execFlags
	var noTerminal bool
	cmd := &cobra.Command{
		Use: "exec [flags] SERVICE COMMAND...", Short: "Run a command in a service's container", Args: takes(2, unlimited),
		RunE: source.withProject(func(ctx context.Context, e *engine.Engine, m *app.Manager, name string, args []string) error {
			if err := checkServices(ctx, m, name, args[:1]); err != nil {
				return err
			}
			c, err := m.Replica(ctx, name, args[0], f.replica)
			if err != nil {
				return err
			}
			f.Terminal = f.Terminal && !noTerminal && term.IsTerminal(unix.Stdin) && term.IsTerminal(unix.Stdout)
			return f.run(ctx, e, c.ID, args[1:])
		}),
	}
	f.register(cmd.Flags(), true)
	cmd.Flags().BoolVarP(&noTerminal, "no-tty", "T", false, "Give the command no terminal, even if we have one")
	return cmd
}

func newComposeBuildCommand(source *sourceFlags) *cobra.Command {
	var options app.Options
	var pull, quiet bool
	cmd := &cobra.Command{
		Use: "build [flags] [SERVICE...]", Short: "Build the app's images",
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			options.Only, source.Wanted = args, args
			if pull {
				options.Pull = engine.PullAlways
			}
			loaded, err := source.load()
			if err != nil {
				return err
			}
			ctx, _ = console.Interrupts(ctx)
			return app.New(e, console.Board{Quiet: quiet}).Build(ctx, loaded, options)
		}),
	}
	cmd.Flags().BoolVar(&options.NoCache, "no-cache", false, "Run every step again")
	cmd.Flags().BoolVar(&pull, "pull", false, "Ask the registry for newer base images")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Print only a failed step's output")
	return cmd
}

func newComposeConfigCommand(source *sourceFlags) *cobra.Command {
	var quiet, services, volumes bool
	cmd := &cobra.Command{
		Use: "config [flags]", Short: "Check the files, and print them merged", Args: takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			loaded, err := source.load()
			switch {
			case err != nil || quiet:
				return err
			case services:
				return printNames(distinct(slices.Concat(
					view.Map(loaded.Services, func(s manifest.Service) string { return s.Name }),
					view.Map(loaded.Workers, func(w manifest.Worker) string { return w.Name }),
					view.Map(loaded.Crons, func(c manifest.Cron) string { return c.Name }))), nil)
			case volumes:
				return printNames(view.Map(loaded.Volumes, func(v manifest.Volume) string { return v.Name }), nil)
			}
			text, err := manifest.ComposeConfig(source.Source)
			if err == nil {
				_, err = os.Stdout.Write(text)
			}
			return explainInvalid(err)
		},
	}
	source.register(cmd.Flags())
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Only check")
	cmd.Flags().BoolVar(&services, "services", false, "Print only the services' names")
	cmd.Flags().BoolVar(&volumes, "volumes", false, "Print only the volumes' names")
	return cmd
}

func newComposeStopCommand(source *sourceFlags) *cobra.Command {
	var timeout *time.Duration
	cmd := &cobra.Command{
		Use: "stop [flags]", Short: "Stop the app, and keep its containers for the next `up`", Args: takes(0, 0),
		RunE: source.withProject(func(ctx context.Context, _ *engine.Engine, m *app.Manager, name string, _ []string) error {
			interrupted, _ := console.Interrupts(ctx)
			return stopApp(ctx, m, name, nil, interrupted.Done(), func() error { return m.Stop(ctx, name, nil, timeout) })
		}),
	}
	timeoutFlag(cmd.Flags(), &timeout)
	return cmd
}
