package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"time"

	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/dev"
	"yoq/internal/engine"
	"yoq/manifest"
)

// foreground applies an app, shows its output until it ends or is interrupted, and stops it.
func (f *upFlags) foreground(ctx context.Context, m *app.Manager, loaded *manifest.App) error {
	before, _ := m.Summary(ctx, loaded.App) // It may be new.
	var spared []string
	if len(f.Only) > 0 {
		spared = m.Bystanders(ctx, loaded.App, f.Only)
	}
	running, again := console.Interrupts(ctx)
	running, end := context.WithCancel(running)
	defer end()

	logs := console.Merger{To: os.Stdout, Colour: !f.noColor && console.Colourful()}
	for _, s := range loaded.Services {
		logs.Width = max(logs.Width, len(console.SourceName(container.Service, s.Name, s.Replicas)))
	}
	following, stopFollowing := context.WithCancel(ctx)
	var follower sync.WaitGroup
	var followErr error
	options := engine.LogOptions{Tail: -1, Since: time.Now()}
	follower.Go(func() {
		defer end() // as when our output is closed
		followErr = errors.Join(m.Follow(following, loaded.App, f.Only, options, logs.Print), logs.Flush())
	})

	var ours bool
	var err error
	if f.dev {
		ours, err = f.develop(running, m, loaded)
	} else {
		ours, err = f.attend(running, m, loaded, before.Enabled)
	}
	if errors.Is(err, context.Canceled) {
		err = nil
	}
	var stopErr error
	if ours {
		stopErr = stopApp(ctx, m, loaded.App, spared, again, func() error { return m.Stop(ctx, loaded.App, spared, f.timeout) })
	}
	stopFollowing()
	follower.Wait()
	return andFailures(err, stopErr, followErr)
}

// attend reports whether the app is ours to stop. One that was running before is not, if the release fails.
func (f *upFlags) attend(ctx context.Context, m *app.Manager, loaded *manifest.App, wasUp bool) (ours bool, err error) {
	r, err := m.Apply(ctx, loaded, f.Options)
	if err != nil && (ctx.Err() != nil || !r.OnlyUnhealthy()) {
		return r.ID != "" && r.SupersededBy == "" && (ctx.Err() != nil || !wasUp), err
	} else if err != nil {
		printError(err)
	}

	if err = f.awaitEnd(ctx, m, loaded.App, r); ctx.Err() != nil {
		return true, nil
	}
	return true, err
}

// awaitEnd returns the status to exit with, once any of the groups of services that the flags name has ended.
func (f *upFlags) awaitEnd(ctx context.Context, m *app.Manager, name string, r app.Release) error {
	watched := [][]string{f.Only}
	if f.exitFrom != "" {
		watched = [][]string{{f.exitFrom}}
	} else if f.abort {
		for _, s := range r.Snapshot.Services {
			if s.Replicas > 0 && slices.Contains(r.Scope, s.Name) {
				watched = append(watched, []string{s.Name})
			}
		}
	}
	ended := make(chan error, len(watched))
	for i, names := range watched {
		go func() {
			status, err := m.AwaitEnd(ctx, name, names)
			if i == 0 && f.exitFrom == "" { // No one service's status stands for the whole app.
				status = min(status, 1)
			}
			ended <- exitWith(status, err)
		}()
	}
	return <-ended
}

// develop keeps watching after a failure, since the next save may mend it.
func (f *upFlags) develop(ctx context.Context, m *app.Manager, loaded *manifest.App) (ours bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	live := m.Live(loaded.App, f.Options)
	say := func(service, message string) { console.Board{}.Say(cmp.Or(service, loaded.App), message) }
	var first sync.WaitGroup
	applyFirst := func() {
		first.Go(func() {
			switch err := live.First(ctx, loaded); {
			case errors.Is(err, app.ErrBusy):
				cancel(err)
			case err != nil && ctx.Err() == nil:
				printError(err)
				fallthrough
			case err == nil:
				say("", "watching for changes")
			}
		})
	}
	reload := func() (*manifest.App, error) { return manifest.Load(f.Source) }
	cancel(dev.Run(ctx, loaded, reload, live, applyFirst, say))
	first.Wait()
	return !errors.Is(context.Cause(ctx), app.ErrBusy), context.Cause(ctx)
}

// stopApp runs stop, and kills the app's containers if impatient is closed meanwhile.
func stopApp(ctx context.Context, m *app.Manager, name string, spared []string, impatient <-chan struct{}, stop func() error) error {
	stopped := make(chan error, 1)
	go func() { stopped <- stop() }()
	hint := time.After(time.Second)
	for {
		select {
		case err := <-stopped:
			return err
		case <-hint:
			console.Board{}.Say(name, "stopping; Ctrl-C kills")
		case <-impatient:
			return errors.Join(m.Kill(ctx, name, spared), <-stopped)
		}
	}
}
