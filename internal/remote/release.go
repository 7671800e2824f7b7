package remote

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"yoq/internal/api"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/view"
	"yoq/internal/wait"
)

// Release posts a request that makes a release of an app, and shows its progress until it has an outcome.
// It follows it through a change of leader, which ends the request and not the release. Nor does the end of ctx.
func Release[Request any](ctx context.Context, c *wire.Client, app, path string, request Request) (api.Outcome, error) {
	w := releaseWatcher{client: c, app: app, told: map[string]string{}}
	before, err := w.status(ctx)
	if err != nil && wire.StatusOf(err) != http.StatusNotFound {
		return api.Outcome{}, err
	}
	w.before = before.ReleaseID
	if status, err := wire.Get[wire.Status](ctx, c, "/cluster/status"); err == nil { // The token may lack the scope.
		c.Learn(view.Map(status.Servers, func(s wire.Server) string { return s.API })...)
	}

	outcome, err := w.await(ctx, func() (api.Outcome, error) {
		return wire.Call[api.Outcome](context.WithoutCancel(ctx), c, http.MethodPost, path, request)
	})
	if ctx.Err() == nil && wire.Unsure(err) {
		console.Board{}.Warn("the server's answer was lost; following the release")
		outcome, err = w.follow(ctx, err)
	}
	w.show(outcome.Targets)
	return outcome, err
}

// A releaseWatcher shows the progress of the release that comes after before.
type releaseWatcher struct {
	client      *wire.Client
	app, before string
	told        map[string]string // the state last shown, by target
}

func (w *releaseWatcher) status(ctx context.Context) (view.AppStatus, error) {
	return wire.Get[view.AppStatus](ctx, w.client, Path("apps", w.app, "status"))
}

// look returns nil until there is such a release.
func (w *releaseWatcher) look(ctx context.Context) (*view.AppStatus, error) {
	s, err := w.status(ctx)
	if wire.StatusOf(err) == http.StatusNotFound || err == nil && s.ReleaseID == w.before {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	w.show(s.Targets)
	return &s, nil
}

func (w *releaseWatcher) show(targets []view.Target) {
	for _, t := range targets {
		if name := fmt.Sprint(w.app, "-", t.Name, "-", t.Replica); t.State != "pending" && w.told[name] != t.State {
			w.told[name] = t.State
			console.Board{}.Say(name, t.State)
		}
	}
}

// await shows progress while ask is under way.
func (w *releaseWatcher) await(ctx context.Context, ask func() (api.Outcome, error)) (api.Outcome, error) {
	asking, answered := context.WithCancel(ctx)
	var outcome api.Outcome
	var err error
	go func() {
		defer answered()
		outcome, err = ask()
	}()
	for wait.For(asking, 300*time.Millisecond) == nil {
		_, _ = w.look(asking) // It is only for show.
	}
	if ctx.Err() != nil { // The goroutine may yet write.
		return api.Outcome{}, ctx.Err()
	}
	return outcome, err
}

// follow polls for the outcome of a request whose answer was lost.
func (w *releaseWatcher) follow(ctx context.Context, lost error) (api.Outcome, error) {
	for {
		s, err := w.look(ctx)
		switch {
		case err != nil:
			return api.Outcome{}, fmt.Errorf("%w; a release that was stored goes on without this command, and `yoq status` shows it", err)
		case s == nil:
			return api.Outcome{}, fmt.Errorf("no release was stored: %w; run the command again", lost)
		case !s.Status.Unfinished():
			return api.Outcome{Report: s.Report()}, nil
		}
		if err := wait.For(ctx, 100*time.Millisecond); err != nil {
			return api.Outcome{}, err
		}
	}
}
