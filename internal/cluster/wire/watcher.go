package wire

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"yoq/internal/wait"
)

// errHung ends the requests to a process that has stopped without exiting.
var errHung = errors.New("it has stopped answering")

// A watcher gives up on a server that hangs. TCP never would, as the server's
// kernel goes on acknowledging, and a release or a log may rightly take hours.
type watcher struct {
	http.RoundTripper
	// After it has been quiet for so long, a server is asked for its health, and has as long again to answer.
	quiet time.Duration

	mu    sync.Mutex
	heard map[string]time.Time // by server
}

func newWatcher(transport http.RoundTripper, quiet time.Duration) *watcher {
	return &watcher{RoundTripper: transport, quiet: quiet, heard: map[string]time.Time{}}
}

// RoundTrip watches until the body is closed.
func (w *watcher) RoundTrip(r *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(r.Context())
	r = r.WithContext(ctx)
	go func() { cancel(w.watch(r)) }()
	response, err := w.ask(r)
	if err != nil {
		cancel(nil)
		return nil, err
	}
	response.Body = watchedBody{response.Body, cancel}
	return response, nil
}

func (w *watcher) ask(r *http.Request) (*http.Response, error) {
	response, err := w.RoundTripper.RoundTrip(r)
	if err == nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.heard[r.URL.Host] = time.Now()
	}
	return response, err
}

func (w *watcher) watch(r *http.Request) error {
	for pause := w.quiet; wait.For(r.Context(), pause) == nil; {
		w.mu.Lock()
		pause = w.quiet - time.Since(w.heard[r.URL.Host])
		w.mu.Unlock()
		if pause > 0 {
			continue
		}
		if w.hangs(r) {
			return errHung
		}
		pause = w.quiet
	}
	return nil
}

// hangs takes a refusal for a sign of life: a server that is shutting down still finishes what it has begun.
func (w *watcher) hangs(r *http.Request) bool {
	ctx, cancel := context.WithTimeoutCause(r.Context(), w.quiet, errHung)
	defer cancel()
	probe := &http.Request{URL: &url.URL{Scheme: r.URL.Scheme, Host: r.URL.Host, Path: "/health"}, Header: r.Header}
	response, err := w.ask(probe.WithContext(ctx))
	if err != nil {
		return errors.Is(context.Cause(ctx), errHung)
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body) // so that the connection is used again
	return false
}

type watchedBody struct {
	io.ReadCloser
	cancel context.CancelCauseFunc
}

func (b watchedBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}
