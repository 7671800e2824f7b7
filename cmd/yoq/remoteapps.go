package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"yoq/internal/api"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/dashboard"
	"yoq/internal/engine"
	"yoq/internal/view"
	"yoq/runtime"
)

// remoteService takes "APP/NAME", or a name in the given app or else in this directory's.
func remoteService(within, ref string) (app, service string, err error) {
	if app, service, qualified := strings.Cut(ref, "/"); qualified {
		return app, service, nil
	}
	app, err = appFlag(within).name("", nil)
	return app, ref, err
}

func (f appFlag) remoteSubject(args []string) (app, service string, err error) {
	if f == "" && len(args) > 0 {
		return remoteService("", args[0])
	}
	app, err = f.name("", args)
	return app, "", err
}

func printRemoteStatus(ctx context.Context, c *wire.Client, which appFlag, args []string, json, verbose bool) error {
	if which != "" || len(args) > 0 {
		name, err := which.name("", args)
		if err != nil {
			return err
		}
		if s, err := wire.Get[view.AppStatus](ctx, c, pathOf("apps", name, "status")); err != nil || which != "" {
			return printAppStatus(s, json, err)
		}
	}
	statuses, err := wire.Get[[]view.Status](ctx, c, "/v1/status?"+url.Values{"mode": {"containers"}, "all": {fmt.Sprint(verbose)}, "app": args}.Encode())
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

func remoteRollback(ctx context.Context, c *wire.Client, name string, asked api.RollbackRequest, asJSON bool) error {
	path := pathOf("apps", name, "rollback")
	if !asked.Print && asked.Service == "" {
		return awaitRemoteRelease(ctx, c, name, asJSON, func(ctx context.Context) (api.Outcome, error) {
			return wire.Call[api.Outcome](ctx, c, http.MethodPost, path, asked)
		})
	}
	earlier, err := wire.Call[json.RawMessage](ctx, c, http.MethodPost, path, asked)
	if err != nil {
		return err
	}
	return view.JSON(os.Stdout, earlier)
}

func runRemoteWorker(ctx context.Context, c *wire.Client, app, worker string) error {
	run, err := wire.Call[api.WorkerRun](ctx, c, http.MethodPost, pathOf("apps", app, "workers", worker, "run"), wire.Nothing{})
	if err == nil {
		_, err = fmt.Print(run.Output)
	}
	return exitWith(run.ExitCode, err)
}

func overrideRemote(ctx context.Context, c *wire.Client, within, ref string, asked api.OverrideRequest) error {
	app, service, err := remoteService(within, ref)
	if err != nil {
		return err
	}
	return wire.Send(ctx, c, http.MethodPost, pathOf("apps", app, "services", service), asked)
}

func (f *logFlags) remote(ctx context.Context, c *wire.Client, args []string) error {
	app, service, err := remoteService("", args[0])
	if err != nil {
		return err
	}
	query := url.Values{"service": {service}, "follow": {fmt.Sprint(f.Follow)}, "tail": {fmt.Sprint(f.Tail)}}
	if f.Tail <= 0 {
		query.Set("tail", map[int]string{-1: "all", 0: "none"}[f.Tail])
	}
	if f.Since.Unix() > 0 {
		query.Set("since", fmt.Sprint(f.Since.Unix()))
	}
	body, err := c.Open(ctx, http.MethodGet, pathOf("apps", app, "logs")+"?"+query.Encode(), nil)
	if err != nil {
		return err
	}
	defer body.Close()
	merger := console.Merger{To: os.Stdout, Colour: console.Colourful(), Timestamps: f.timestamps}
	for outputs := json.NewDecoder(body); err == nil; {
		var o dashboard.Output
		if err = outputs.Decode(&o); err != nil {
			break
		} else if o.Skipped > 0 {
			console.Board{}.Warn(fmt.Sprintf("%d bytes came too fast to follow; without -f nothing is left out", o.Skipped))
		}
		var from engine.Container
		from.ID, from.Config.Role = o.Container, &container.Role{Kind: container.Service, Name: o.Service, Replica: o.Replica}
		err = merger.Print(from, runtime.Record{Time: time.UnixMicro(int64(o.Time * 1e6)), Stderr: o.Stream == "stderr", Data: []byte(o.Text)})
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return errors.Join(err, merger.Flush())
}
