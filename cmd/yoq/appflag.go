package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/app"
	"yoq/manifest"
)

// appFlag is "--app [NAME]". pflag cannot take an optional value from the next
// argument, so the name is the command's own argument.
type appFlag string

const thisApp = "this directory's"

func (f *appFlag) register(cmd *cobra.Command) {
	cmd.Flags().StringVar((*string)(f), "app", "", "Act on the app with this `name`")
	cmd.Flags().Lookup("app").NoOptDefVal = thisApp
	cmd.ValidArgsFunction = completeFirst(appNames)
}

// name takes the app that was applied from here, if there is one.
func (f appFlag) name(here string, args []string) (string, error) {
	switch named := f != "" && f != thisApp; {
	case named && len(args) > 0:
		return "", fmt.Errorf("unexpected argument %q; name the app once", args[0])
	case named:
		return string(f), nil
	case len(args) > 0:
		return args[0], nil
	}
	if here != "" {
		return here, nil
	}
	if loaded, err := manifest.Load(manifest.Source{}); err == nil {
		return loaded.App, nil
	}
	return directoryApp()
}

// directoryApp is the name of an app that has only the working directory to go by.
func directoryApp() (string, error) {
	cwd, err := os.Getwd()
	return manifest.AppName(filepath.Base(cwd)), err
}

// subject is for a command that takes a service, or with --app or no argument, an app.
func (f appFlag) subject(ctx context.Context, m *app.Manager, args []string) (name, service string, err error) {
	if f == "" && len(args) > 0 {
		return m.Find(ctx, args[0])
	}
	name, err = f.name(m.Here(ctx), args)
	return name, "", err
}

func (f appFlag) remoteSubject(args []string) (app, service string, err error) {
	if f == "" && len(args) > 0 {
		return remoteService("", args[0])
	}
	app, err = f.name("", args)
	return app, "", err
}

// remoteService takes "APP/NAME", or a name in the given app or else in this directory's.
func remoteService(within, ref string) (app, service string, err error) {
	if app, service, qualified := strings.Cut(ref, "/"); qualified {
		return app, service, nil
	}
	app, err = appFlag(within).name("", nil)
	return app, ref, err
}
