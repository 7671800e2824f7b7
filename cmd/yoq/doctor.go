package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"yoq/internal/doctor"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/view"
	"yoq/manifest"
)

type diagnosis struct {
	System   []doctor.Check `json:"system"`
	Manifest []doctor.Check `json:"manifest"`
	Cluster  []doctor.Check `json:"cluster"`
}

func newDoctorCommand() *cobra.Command {
	var json, cluster bool
	var server string
	var files []string
	cmd := &cobra.Command{
		Use: "doctor", Short: "Check what this machine lets yoq do, and a manifest or a cluster", Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			home, err := engine.Home()
			if err != nil {
				return err
			}
			d := diagnosis{engine.Diagnose(cmd.Context(), home), checkManifest(files), []doctor.Check{}}
			if !cluster && server == "" && len(files) == 0 {
				return printChecks(json, d.System, d.System)
			} else if cluster || server != "" {
				d.Cluster = checkCluster(cmd.Context(), cmp.Or(server, "127.0.0.1"))
			}
			return printChecks(json, d, slices.Concat(d.System, d.Manifest, d.Cluster))
		},
	}
	jsonFlag(cmd, &json)
	cmd.Flags().StringArrayVarP(&files, "file", "f", nil, "Also check a manifest or a Compose `file`")
	cmd.Flags().BoolVar(&cluster, "cluster", false, "Also check the cluster")
	cmd.Flags().StringVar(&server, "server", "", "Also check the cluster of this `host[:port]` (default 127.0.0.1)")
	return cmd
}

func checkManifest(files []string) []doctor.Check {
	if len(files) == 0 {
		return []doctor.Check{}
	}
	as := func(status doctor.Status, problems []manifest.Problem) []doctor.Check {
		return view.Map(problems, func(p manifest.Problem) doctor.Check {
			return doctor.Check{Name: "manifest", Status: status, Message: p.String()}
		})
	}
	loaded, err := manifest.Load(manifest.Source{Files: files})
	if invalid, ok := errors.AsType[*manifest.Invalid](err); ok {
		return append(as(doctor.Fail, invalid.Errors), as(doctor.Warn, invalid.Warnings)...)
	} else if err != nil {
		return []doctor.Check{{Name: "manifest", Status: doctor.Fail, Message: err.Error()}}
	}
	loads := doctor.Check{Name: "manifest", Status: doctor.Pass, Message: loaded.App + " has " + view.AppContent(loaded.Snapshot)}
	return append(as(doctor.Warn, loaded.Warnings), loads)
}

func checkCluster(ctx context.Context, server string) []doctor.Check {
	unreachable := func(err error) []doctor.Check {
		return []doctor.Check{{Name: "quorum", Status: doctor.Fail, Message: remote.Explain(err).Error()}}
	}
	client, err := remote.Dial(server)
	if err != nil {
		return unreachable(err)
	}
	survey, err := remote.Survey(ctx, client)
	if err != nil {
		return unreachable(err)
	}
	return survey.Checks()
}

// printChecks prints a document or else its checks, and fails if one of them has.
func printChecks[T any](json bool, document T, checks []doctor.Check) (err error) {
	if json {
		err = view.JSON(os.Stdout, document)
	} else {
		err = view.Table(os.Stdout, view.Map(checks, func(c doctor.Check) []string { return []string{string(c.Status), c.Name, c.Message} }))
	}
	if err == nil && slices.ContainsFunc(checks, func(c doctor.Check) bool { return c.Status == doctor.Fail }) {
		return exitError{status: 1}
	}
	return err
}
