package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/pflag"

	"yoq/internal/app"
	"yoq/internal/view"
	"yoq/manifest"
)

// sourceFlags are shared by the commands that read an app's files.
type sourceFlags struct{ manifest.Source }

// register may be called for both `compose` and its subcommand. The lists then take from both, which pflag's own would not.
func (f *sourceFlags) register(flags *pflag.FlagSet) {
	flags.FuncP("file", "f", "The manifest, or a Compose `file`; later ones override it (default manifest.toml, else compose.yaml)",
		each(&f.Files, verbatim))
	flags.StringVarP(&f.Name, "project-name", "p", "", "The app's `name` (default the file's, else its directory's)")
	flags.Func("profile", "Enable a Compose `profile`", each(&f.Profiles, verbatim))
	flags.Func("env-file", "Read variables to interpolate from a `file`", each(&f.EnvFiles, verbatim))
	flags.StringVar(&f.ProjectDir, "project-directory", "", "The `directory` from which relative paths start (default the file's)")
}

// load prints the problems that it finds.
func (f *sourceFlags) load() (*manifest.App, error) {
	app, err := manifest.Load(f.Source)
	if err == nil {
		printProblems("warning: ", app.Warnings)
	}
	return app, explainInvalid(err)
}

// explainInvalid prints each problem of a [manifest.Invalid], and leaves only the exit status.
func explainInvalid(err error) error {
	invalid, ok := errors.AsType[*manifest.Invalid](err)
	if !ok {
		return err
	}
	printProblems("warning: ", invalid.Warnings)
	printProblems("", invalid.Errors)
	return exitError{status: 1}
}

func printProblems(prefix string, problems []manifest.Problem) {
	for _, p := range problems {
		p.Message = prefix + p.Message
		_, _ = fmt.Fprintln(os.Stderr, view.Printable(p.String()))
	}
}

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
