package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"yoq/image"
	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/view"
	"yoq/internal/wait"
	"yoq/manifest"
)

// remote is `up --server`, which always detaches.
func (f *upFlags) remote(ctx context.Context, c *wire.Client, args []string) error {
	if f.dev || f.abort || f.exitFrom != "" || f.timeout != nil {
		return errors.New("--dev, --timeout, --abort-on-container-exit and --exit-code-from are for an app in the foreground; drop them, or --server")
	}
	e, err := openEngine(ctx)
	if err != nil {
		return err
	}
	if f.Only, f.Wanted = args, args; f.noBuild {
		f.Stale = func(string) bool { return false }
	}
	loaded, err := f.load()
	if err != nil {
		return err
	}
	f.Identities = app.IdentitiesAsked()
	server, err := wire.Get[api.Version](ctx, c, "/version")
	snapshot, query := loaded.Snapshot, api.ApplyQuery(f.Options, loaded.Inactive)
	if err == nil && server.Cluster { // Any other is on this host, and has its files.
		snapshot, err = f.ship(ctx, e, c, loaded)
	}
	if err != nil {
		return err
	} else if f.dryRun {
		diff, err := wire.Call[app.Diff](ctx, c, http.MethodPost, "/apps/dry-run?"+query, snapshot)
		return f.printDiff(diff, err)
	}
	return awaitRemoteRelease(ctx, c, snapshot.App, f.json, func(ctx context.Context) (api.Outcome, error) {
		return wire.Call[api.Outcome](ctx, c, http.MethodPost, "/apps/apply?"+query, snapshot)
	})
}

// ship gives a cluster the images that are here, and the app's own secrets. A dry run builds and sends nothing.
func (f *upFlags) ship(ctx context.Context, e *engine.Engine, c *wire.Client, loaded *manifest.App) (manifest.Snapshot, error) {
	apps := app.New(e, console.Board{})
	var secrets map[string][]byte
	var err error
	if !f.dryRun {
		secrets, err = apps.Gather(ctx, loaded, f.Options)
	}
	snapshot, images := apps.Portable(ctx, loaded.Snapshot, f.Options)
	if err != nil || f.dryRun {
		return snapshot, err
	}
	lease, err := e.Lease()
	if err != nil {
		return snapshot, err
	}
	defer lease.Close()
	for _, img := range images {
		if err := sendImage(ctx, c, lease, img); err != nil {
			return snapshot, fmt.Errorf("send %s: %w", img.Ref.Familiar(), err)
		}
	}
	for name, value := range secrets {
		if err := setRemoteSecret(ctx, c, name, value); err != nil {
			return snapshot, err
		}
	}
	return snapshot, nil
}

func sendImage(ctx context.Context, c *wire.Client, lease *image.Lease, img engine.NamedImage) error {
	outline, err := image.Blobs(lease.OpenBlob).Outline(ctx, img.Digest)
	if err != nil {
		return err
	}
	count := 0
	for _, blob := range outline.Blobs {
		content, err := lease.OpenBlob(ctx, blob)
		if err != nil {
			return err
		}
		sent, err := c.Offer(ctx, blob, content.(*os.File))
		if _ = content.Close(); err != nil {
			return err
		} else if sent {
			count++
		}
	}
	if count > 0 {
		console.Board{}.Say(img.Ref.Familiar(), fmt.Sprintf("sent %d of %d blobs", count, len(outline.Blobs)))
	}
	return nil
}

func setRemoteSecret(ctx context.Context, c *wire.Client, name string, value []byte) error {
	return wire.Send(ctx, c, http.MethodPost, "/v1/secrets", api.SecretRequest{Name: name, Bytes: append([]byte{}, value...)})
}

// A releaseWatcher shows the progress of the release that follows one.
type releaseWatcher struct {
	client       *wire.Client
	path, before string
	told         map[string]string
}

// look returns nil until there is such a release.
func (w *releaseWatcher) look(ctx context.Context) (*view.AppStatus, error) {
	s, err := wire.Get[view.AppStatus](ctx, w.client, w.path)
	if wire.StatusOf(err) == http.StatusNotFound || err == nil && s.ReleaseID == w.before {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	w.show(s.App, s.Targets)
	return &s, nil
}

func (w *releaseWatcher) show(app string, targets []view.Target) {
	for _, t := range targets {
		if name := fmt.Sprint(app, "-", t.Name, "-", t.Replica); t.State != "pending" && w.told[name] != t.State {
			w.told[name] = t.State
			console.Board{}.Say(name, t.State)
		}
	}
}

// awaitRemoteRelease follows a release through a change of leader, which ends the request and not the release.
func awaitRemoteRelease(ctx context.Context, c *wire.Client, name string, json bool, apply func(context.Context) (api.Outcome, error)) error {
	ctx, _ = console.Interrupts(ctx)
	w := releaseWatcher{client: c, path: pathOf("apps", name, "status"), told: map[string]string{}}
	before, err := wire.Get[view.AppStatus](ctx, c, w.path)
	if w.before = before.ReleaseID; err != nil && wire.StatusOf(err) != http.StatusNotFound {
		return err
	}
	if status, err := wire.Get[wire.Status](ctx, c, "/cluster/status"); err == nil { // The token may lack the scope.
		c.Learn(view.Map(status.Servers, func(s wire.Server) string { return s.API })...)
	}
	outcome, err := w.await(ctx, apply)
	if ctx.Err() != nil {
		return exitError{128 + int(unix.SIGINT), errors.New("interrupted; the release goes on, unless `yoq rollout cancel --server` ends it")}
	} else if err != nil {
		return err
	}
	w.show(name, outcome.Targets)
	for _, warning := range outcome.Warnings {
		console.Board{}.Warn(warning)
	}
	if outcome.Message != nil {
		err = errors.New(*outcome.Message)
	}
	return printOutcome(outcome.Report, json, err)
}

func (w *releaseWatcher) await(ctx context.Context, apply func(context.Context) (api.Outcome, error)) (outcome api.Outcome, err error) {
	asking, answered := context.WithCancel(ctx)
	go func() {
		defer answered()
		outcome, err = apply(context.WithoutCancel(ctx))
	}()
	for wait.For(asking, 300*time.Millisecond) == nil {
		_, _ = w.look(asking) // It is only for show.
	}
	if ctx.Err() != nil {
		return api.Outcome{}, ctx.Err()
	} else if !wire.Unsure(err) {
		return outcome, err
	}
	console.Board{}.Warn("the server's answer was lost; following the release")
	for cause := err; ; {
		s, err := w.look(ctx)
		if s == nil {
			return outcome, cmp.Or(err, fmt.Errorf("no release was stored: %w; run the command again", cause))
		} else if !s.Status.Unfinished() {
			return api.Outcome{Report: s.Report()}, nil
		} else if err := wait.For(ctx, 100*time.Millisecond); err != nil {
			return outcome, err
		}
	}
}
