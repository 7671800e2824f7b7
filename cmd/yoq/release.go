package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/remote"
	"yoq/internal/rollout"
	"yoq/internal/view"
)

func newHistoryCommand() *cobra.Command {
	var which appFlag
	var json bool
	cmd := &cobra.Command{
		Use: "history [flags] [SERVICE | --app [APP]]", Short: "List an app's releases, or those that changed a service", Args: takes(0, 1),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			name, service, err := which.subject(ctx, m, args)
			if err != nil {
				return err
			}
			summary, summaryErr := m.Summary(ctx, name)
			releases, err := m.History(ctx, name, service)
			if err := cmp.Or(summaryErr, err); err != nil {
				return err
			}
			return view.History.Print(os.Stdout, json, view.NewHistory(summary, service, releases))
		}),
	}
	which.register(cmd)
	jsonFlag(cmd, &json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		name, service, err := which.remoteSubject(args)
		if err != nil {
			return err
		}
		return printRemote(ctx, c, view.History, json, remote.Path("apps", name, "history")+"?service="+url.QueryEscape(service))
	})
}

var errReleaseOfService = errors.New("--release is of a whole app; write --app in place of the service")

func newRollbackCommand() *cobra.Command {
	var which appFlag
	var id string
	var json, print bool
	cmd := &cobra.Command{
		Use: "rollback [flags] [SERVICE | --app [APP]]", Args: takes(0, 1),
		Short: "Apply an app's previous release again, or print a service's earlier settings",
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			name, service, err := which.subject(ctx, m, args)
			if err != nil {
				return err
			} else if service != "" && id != "" {
				return errReleaseOfService
			} else if service != "" {
				return printEarlierService(ctx, m, name, service)
			}
			to, err := m.RollbackTarget(ctx, name, id)
			if err != nil {
				return err
			} else if print {
				return view.JSON(os.Stdout, to.Snapshot)
			}
			return awaitRelease(ctx, m, json, func(ctx context.Context) (app.Release, error) { return m.Rollback(ctx, to) })
		}),
	}
	which.register(cmd)
	jsonFlag(cmd, &json)
	cmd.Flags().StringVar(&id, "release", "", "Go back to the release with this `id` (default the previous successful one)")
	cmd.Flags().BoolVar(&print, "print", false, "Print the release's snapshot, and apply nothing")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		name, service, err := which.remoteSubject(args)
		if err != nil {
			return err
		} else if service != "" && id != "" {
			return errReleaseOfService
		}
		return remoteRollback(ctx, c, name, api.RollbackRequest{Release: id, Print: print, Service: service}, json)
	})
}

func printEarlierService(ctx context.Context, m *app.Manager, name, service string) error {
	earlier, r, err := m.EarlierService(ctx, name, service)
	if err != nil {
		return err
	}
	console.Board{}.Say(service, fmt.Sprintf("nothing was changed; `yoq rollback --app %s --release %s` brings this back", name, r.ID))
	return view.JSON(os.Stdout, earlier)
}

func newRolloutCommand() *cobra.Command {
	return group("rollout", "Control an app's rollout",
		newControlCommand("pause", "Begin no more replicas", rollout.Paused),
		newControlCommand("resume", "Go on, and try again what has failed", rollout.Active),
		newControlCommand("cancel", "End it, and keep the replicas that have been replaced", rollout.CancelRequested))
}

func newControlCommand(verb, summary string, control rollout.Control) *cobra.Command {
	var which appFlag
	var json bool
	print := func(name, release string, err error) error {
		if err != nil {
			return err
		} else if json {
			return view.JSON(os.Stdout, map[string]string{"app_name": name, "release_id": release, "rollout_control_state": string(control)})
		}
		_, err = fmt.Printf("%s: the rollout of release %s is %s\n", name, release, control)
		return err
	}
	cmd := &cobra.Command{
		Use: verb + " [flags] [--app] [APP]", Short: summary, Args: takes(0, 1),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			name, err := which.name(m.Here(ctx), args)
			if err != nil {
				return err
			}
			r, err := m.Control(ctx, name, control)
			return print(name, r.ID, err)
		}),
	}
	which.register(cmd)
	jsonFlag(cmd, &json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		name, err := which.name("", args)
		if err != nil {
			return err
		}
		answer, err := wire.Call[map[string]string](ctx, c, http.MethodPost, remote.Path("apps", name, "rollout", verb), wire.Nothing{})
		return print(name, answer["release_id"], err)
	})
}

func remoteRollback(ctx context.Context, c *wire.Client, name string, asked api.RollbackRequest, asJSON bool) error {
	path := remote.Path("apps", name, "rollback")
	if !asked.Print && asked.Service == "" {
		return awaitRemoteRelease(ctx, asJSON, func(ctx context.Context) (api.Outcome, error) {
			return remote.Release(ctx, c, name, path, asked)
		})
	}
	earlier, err := wire.Call[json.RawMessage](ctx, c, http.MethodPost, path, asked)
	if err != nil {
		return err
	}
	return view.JSON(os.Stdout, earlier)
}
