package main

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/remote"
	"yoq/internal/view"
)

func newStatusCommand() *cobra.Command {
	var which appFlag
	var json, verbose bool
	cmd := &cobra.Command{
		Use: "status [flags] [--app] [APP]", Short: "Show apps' services or, with --app, one's release", Args: takes(0, 1),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			if which != "" {
				name, err := which.name(m.Here(ctx), args)
				if err != nil {
					return err
				}
				summary, err := m.Summary(ctx, name)
				return printAppStatus(view.NewAppStatus(summary), json, err)
			}
			if len(args) > 0 {
				if _, err := m.Summary(ctx, args[0]); err != nil {
					return err
				}
			}
			statuses, err := m.Statuses(ctx, args, verbose)
			if err != nil {
				return err
			}
			backups, err := m.BackupStatuses(ctx, args, verbose)
			if err != nil {
				return err
			}
			statuses = append(statuses, backups...)
			if json {
				return view.JSON(os.Stdout, view.NewStatuses(statuses, verbose))
			}
			return view.Statuses(os.Stdout, statuses, verbose)
		}),
	}
	which.register(cmd)
	jsonFlag(cmd, &json)
	cmd.Flags().BoolVarP(&verbose, "verbose", "v", false, "Show workers, crons and each container too")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		return printRemoteStatus(ctx, c, which, args, json, verbose)
	})
}

func printAppStatus(s view.AppStatus, json bool, err error) error {
	if err != nil {
		return err
	} else if json {
		return view.JSON(os.Stdout, s)
	}
	return s.Print(os.Stdout)
}

func newAppsCommand() *cobra.Command {
	var json, failed, inProgress bool
	var status string
	print := func(all []view.AppStatus) error {
		return view.Apps.Print(os.Stdout, json, slices.DeleteFunc(all, func(s view.AppStatus) bool {
			is := func(words ...string) bool {
				return slices.Contains(words, string(s.Status)) || slices.Contains(words, s.State)
			}
			hasFailed := is("failed", "partially_failed", "blocked", "degraded")
			return status != "" && !is(status) || inProgress && !s.Status.Unfinished() || failed && !hasFailed
		}))
	}
	cmd := &cobra.Command{
		Use: "apps [flags]", Short: "List apps, each with its current release", Args: takes(0, 0),
		RunE: withApps(func(ctx context.Context, m *app.Manager, _ []string) error {
			summaries, err := m.Summaries(ctx)
			if err != nil {
				return err
			}
			return print(view.Map(summaries, view.NewAppStatus))
		}),
	}
	jsonFlag(cmd, &json)
	cmd.Flags().Func("status", "Only those whose release or rollout has this `status`", one(&status, oneOf(
		"pending", "in_progress", "completed", "partially_failed", "failed", "rolled_back", "superseded",
		"starting", "rolling", "stable", "blocked", "degraded")))
	cmd.Flags().BoolVar(&failed, "failed", false, "Only those that have failed or are blocked")
	cmd.Flags().BoolVar(&inProgress, "in-progress", false, "Only those with a rollout under way")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, _ []string) error {
		all, err := wire.Get[[]view.AppStatus](ctx, c, "/apps")
		if err != nil {
			return err
		}
		return print(all)
	})
}

func printRemoteStatus(ctx context.Context, c *wire.Client, which appFlag, args []string, json, verbose bool) error {
	if which != "" || len(args) > 0 {
		name, err := which.name("", args)
		if err != nil {
			return err
		}
		if s, err := wire.Get[view.AppStatus](ctx, c, remote.Path("apps", name, "status")); err != nil || which != "" {
			return printAppStatus(s, json, err)
		}
	}
	query := url.Values{"mode": {"containers"}, "all": {fmt.Sprint(verbose)}, "app": args}
	statuses, err := wire.Get[[]view.Status](ctx, c, "/v1/status?"+query.Encode())
	if err != nil {
		return err
	} else if !json {
		return view.Statuses(os.Stdout, view.Map(statuses, view.Status.Decoded), verbose)
	}
	for i := range statuses {
		if !verbose {
			statuses[i].Containers = nil
		}
	}
	return view.JSON(os.Stdout, statuses)
}
