package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/view"
	"yoq/manifest"
)

func newValidateCommand() *cobra.Command {
	var source sourceFlags
	var quiet, json, schema bool
	cmd := &cobra.Command{
		Use: "validate", Short: "Check a manifest or a Compose file, with no network or images", Args: takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			if schema {
				_, err := fmt.Print(manifest.Schema())
				return err
			}
			app, err := manifest.Load(source.Source)
			if invalid, ok := errors.AsType[*manifest.Invalid](err); ok && quiet {
				invalid.Warnings = nil
			}
			if err != nil {
				return explainInvalid(err)
			}
			if !quiet {
				printProblems("warning: ", app.Warnings)
			}
			if json {
				return view.JSON(os.Stdout, app.Snapshot)
			} else if !quiet {
				_, err = fmt.Printf("%s is valid: %s\n", app.App, view.AppContent(app.Snapshot))
			}
			return err
		},
	}
	source.register(cmd.Flags())
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Print no warnings or summary")
	cmd.Flags().BoolVar(&json, "json", false, "Print the app's snapshot")
	cmd.Flags().BoolVar(&schema, "schema", false, "Print the JSON Schema of a manifest, for editors")
	cmd.MarkFlagsMutuallyExclusive("json", "schema")
	return cmd
}
