package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/training"
	"yoq/internal/view"
	"yoq/runtime"
)

type trainFlags struct {
	sourceFlags
	json  bool
	scale api.ScaleRequest
}

// remoteOwner needs no file, since a server has the job from the app's release.
func (f *trainFlags) remoteOwner() (string, error) {
	name, err := f.remoteName()
	if _, broken := errors.AsType[exitError](err); err != nil && !broken && len(f.Files) == 0 {
		return directoryApp()
	}
	return name, err
}

type jobAction func(ctx context.Context, m *app.Manager, owner, name string) (app.Job, error)

func newTrainCommand() *cobra.Command {
	f, options := new(trainFlags), app.Options{}
	control := func(change func(*app.Job) error) jobAction {
		return func(ctx context.Context, m *app.Manager, owner, name string) (app.Job, error) {
			return m.ControlJob(ctx, owner, name, change)
		}
	}
	start := f.command("start", "Start a job's ranks, from its latest checkpoint if it has one",
		func(ctx context.Context, m *app.Manager, _, name string) (app.Job, error) {
			loaded, err := f.load()
			if err != nil {
				return app.Job{}, err
			}
			return m.StartJob(ctx, loaded, name, options)
		})
	start.Flags().BoolVar(&options.Sensitive, "allow-sensitive-mount", false, "Allow mounting the host's system directories and yoq's state")
	start.MarkFlagsMutuallyExclusive("server", "allow-sensitive-mount")
	scale := f.command("scale", "Restart a job with more or fewer ranks",
		control(func(j *app.Job) error { return j.ScaleTo(f.scale.GPUs, f.scale.Ranks) }))
	scale.Flags().IntVar(&f.scale.GPUs, "gpus", 0, "The `number` of GPUs of all ranks")
	scale.Flags().IntVar(&f.scale.Ranks, "ranks", 0, "The `number` of ranks")
	return group("train", "Run distributed training jobs", start,
		f.command("status", "Show a job's state", func(ctx context.Context, m *app.Manager, owner, name string) (app.Job, error) {
			return m.Job(ctx, owner, name)
		}),
		f.command("stop", "End a job", control((*app.Job).Stop)),
		f.command("pause", "End a job's ranks until it is resumed", control((*app.Job).Pause)),
		f.command("resume", "Start a paused job from its latest checkpoint", control((*app.Job).Resume)),
		scale, f.logsCommand())
}

// command fails if it was to run a job, and that has failed.
func (f *trainFlags) command(verb, summary string, act jobAction) *cobra.Command {
	show := func(j view.Job, err error) error {
		if err != nil {
			return err
		}
		err = j.Print(os.Stdout, f.json)
		if j.State == training.Failed && verb != "status" && verb != "stop" {
			return errors.New(j.Message)
		}
		return err
	}
	cmd := &cobra.Command{
		Use: verb + " [flags] NAME", Short: summary, Args: takes(1, 1),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			owner, err := f.appName(ctx, m, false)
			if err != nil {
				return err
			}
			j, err := act(ctx, m, owner, args[0])
			if err != nil {
				return err
			}
			return show(view.NewJob(j), nil)
		}),
	}
	f.register(cmd.Flags())
	jsonFlag(cmd, &f.json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		owner, err := f.remoteOwner()
		if err != nil {
			return err
		}
		path := remote.Path("apps", owner, "training", args[0], verb)
		if verb == "status" {
			return show(wire.Get[view.Job](ctx, c, path))
		}
		return show(wire.Call[view.Job](ctx, c, http.MethodPost, path, f.scale))
	})
}

func (f *trainFlags) logsCommand() *cobra.Command {
	var rank uint16
	var setup bool
	cmd := &cobra.Command{
		Use: "logs [flags] NAME", Short: "Print what a rank has written since it was last started", Args: takes(1, 1),
		RunE: withApps(func(ctx context.Context, m *app.Manager, args []string) error {
			owner, err := f.appName(ctx, m, false)
			if err != nil {
				return err
			}
			whose := int(rank)
			if setup {
				whose = app.Setup
			}
			return m.JobLogs(ctx, owner, args[0], whose, engine.LogOptions{Tail: -1}, func(r runtime.Record) error {
				_, err := os.Stdout.Write(r.Data)
				return err
			})
		}),
	}
	f.register(cmd.Flags())
	cmd.Flags().Uint16Var(&rank, "rank", 0, "The rank's `number`")
	cmd.Flags().BoolVar(&setup, "setup", false, "Print what the preprocessing wrote")
	cmd.MarkFlagsMutuallyExclusive("rank", "setup")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		owner, err := f.remoteOwner()
		if err != nil {
			return err
		}
		whose := fmt.Sprint(rank)
		if setup {
			whose = "setup"
		}
		body, err := c.Open(ctx, http.MethodGet, remote.Path("apps", owner, "training", args[0], "logs")+"?rank="+whose, nil)
		if err != nil {
			return err
		}
		defer body.Close()
		_, err = io.Copy(os.Stdout, body)
		return err
	})
}
