package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/state"
	"yoq/internal/view"
)

func newConfigCommand() *cobra.Command {
	return group("config", "Manage versioned configuration files, and show a service's settings",
		newConfigSetCommand(), newConfigGetCommand(), newConfigListCommand(), newConfigHistoryCommand(), newConfigRmCommand(), newConfigShowCommand())
}

func newConfigSetCommand() *cobra.Command {
	var values, files []string
	cmd := &cobra.Command{
		Use: "set [flags] NAME [FILE]", Aliases: []string{"create"},
		Short: "Store a new version of a config, and bring it to the services that follow it",
		Long:  "Store a new version of a config, and bring it to the services that follow it.\n\nWith no file, or -, it reads stdin.",
		Args:  takes(1, 2), ValidArgsFunction: completeFirst(configNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			content, err := readConfig(values, append(files, args[1:]...))
			if err != nil {
				return err
			}
			ref, err := e.SetConfig(ctx, args[0], content)
			if err != nil {
				return err
			}
			_, _ = fmt.Println(ref)
			return rollOutConfig(ctx, app.New(e, console.Board{}), ref)
		}),
	}
	cmd.Flags().StringArrayVar(&values, "value", nil, "The content, as `text`")
	cmd.Flags().StringArrayVar(&files, "file", nil, "Take the content from a `file`")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		content, err := readConfig(values, append(files, args[1:]...))
		if err != nil {
			return err
		}
		ref, err := wire.Upload[container.ConfigRef](ctx, c, http.MethodPut, remote.Path("v1", "configs", args[0]), content)
		if err == nil {
			_, err = fmt.Println(ref)
		}
		return err
	})
}

// readConfig stops reading just past the limit, which the engine enforces.
func readConfig(values, files []string) ([]byte, error) {
	in := os.Stdin
	switch {
	case len(values)+len(files) > 1:
		return nil, errors.New("a version has one content; give one file or one --value")
	case len(values) > 0:
		return []byte(values[0]), nil
	case len(files) > 0 && files[0] != "-":
		var err error
		if in, err = os.Open(files[0]); err != nil {
			return nil, fmt.Errorf("%w; name a file, or give the text itself with --value", err)
		}
		defer in.Close()
	}
	content, err := io.ReadAll(io.LimitReader(in, engine.MaxConfigSize+1))
	if err == nil && len(content) == 0 && in == os.Stdin { // as when the command before the pipe has failed
		return nil, errors.New("the input is empty; if the config is meant to be, pass --value ''")
	}
	return content, err
}

// rollOutConfig takes the apps in turn, and stops at the first that the version does not suit.
func rollOutConfig(ctx context.Context, m *app.Manager, ref container.ConfigRef) error {
	behind, err := m.Behind(ctx, ref)
	if err != nil {
		return err
	}
	for _, name := range behind {
		err := awaitRelease(ctx, m, false, func(ctx context.Context) (app.Release, error) {
			r, err := m.RollOutConfig(ctx, name, ref)
			if err != nil {
				err = fmt.Errorf("%s is stored, but app %s does not have it: %w; set the config again to retry", ref, name, err)
			}
			return r, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func newConfigGetCommand() *cobra.Command {
	return withServer(&cobra.Command{
		Use: "get NAME[@VERSION]", Short: "Print a version of a config, by default the latest",
		Args: takes(1, 1), ValidArgsFunction: completeFirst(configNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			ref, err := container.ParseConfigRef(args[0])
			if err != nil {
				return err
			}
			c, err := e.DB().Config(ctx, ref)
			if err == nil {
				_, err = os.Stdout.Write(c.Content)
			}
			return err
		}),
	}, func(ctx context.Context, c *wire.Client, args []string) error {
		content, err := c.Open(ctx, http.MethodGet, remote.Path("v1", "configs", args[0]), nil)
		if err != nil {
			return err
		}
		defer content.Close()
		_, err = io.Copy(os.Stdout, content)
		return err
	})
}

func newConfigListCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List configs, each with its latest version", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			latest, err := e.DB().Configs(ctx)
			if err != nil {
				return err
			}
			return view.Configs.Print(os.Stdout, json, view.Map(latest, view.NewConfig))
		}),
	}
	jsonFlag(cmd, &json)
	return withServer(cmd, listing(view.Configs, &json, "/v1/configs"))
}

func newConfigHistoryCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "history [flags] NAME", Short: "List a config's versions", Args: takes(1, 1), ValidArgsFunction: completeFirst(configNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			var versions []view.Config
			if err := e.DB().EachVersion(ctx, args[0], func(c state.Config) { versions = append(versions, view.NewConfig(c)) }); err != nil {
				return err
			}
			return view.Configs.Print(os.Stdout, json, versions)
		}),
	}
	jsonFlag(cmd, &json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		return printRemote(ctx, c, view.Configs, json, remote.Path("v1", "configs", args[0], "history"))
	})
}

func newConfigRmCommand() *cobra.Command {
	return withServer(&cobra.Command{
		Use: "rm NAME[@VERSION]...", Aliases: []string{"remove"}, Short: "Remove configs, or versions of them, that nothing needs",
		Args: takes(1, unlimited), ValidArgsFunction: complete(configNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			return forEach(args, func(arg string) (string, error) {
				ref, err := e.RemoveConfig(ctx, arg)
				return ref.String(), err
			})
		}),
	}, deleting("/v1/configs"))
}

func newConfigShowCommand() *cobra.Command {
	var within string
	var json bool
	cmd := &cobra.Command{
		Use: "show [flags] SERVICE", Short: "Print what a service runs with, and where each setting came from",
		Args: takes(1, 1), ValidArgsFunction: completeFirst(workloadNames),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			name, service, err := findService(ctx, m, within, args[0])
			if err != nil {
				return err
			}
			settings, err := m.Settings(ctx, name, service)
			if err != nil {
				return err
			}
			return view.Settings.Print(os.Stdout, json, settings)
		}),
	}
	jsonFlag(cmd, &json)
	cmd.Flags().StringVar(&within, "app", "", "The `name` of its app")
	return cmd
}

func configNames(ctx context.Context, e *engine.Engine) []string {
	latest, _ := e.DB().Configs(ctx)
	return view.Map(latest, func(c state.Config) string { return c.Name })
}
