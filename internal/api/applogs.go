package api

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"time"

	"yoq/internal/dashboard"
	"yoq/internal/engine"
	"yoq/runtime"
)

const (
	flushLogsEvery    = 250 * time.Millisecond
	recheckTokenEvery = 2 * time.Second
)

// followAppLogs streams an app's output as lines of JSON, through restarts and
// replacements, until the client leaves or its token ends.
func (s *Server) followAppLogs(w http.ResponseWriter, r *http.Request) error {
	options, err := logOptions(r)
	if err != nil {
		return err
	}
	name := r.PathValue("app")
	if _, err := s.engine.DB().App(r.Context(), name); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/x-ndjson")
	if r.Method == http.MethodHead {
		return nil
	} else if !options.Follow {
		return s.sendWholeLogs(w, r, options)
	}

	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	var spool dashboard.Spool
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		defer cancel()
		s.sendLogs(ctx, w, r, &spool)
	}()
	err = s.apps.Follow(ctx, name, r.URL.Query()["service"], options, spool.Add)
	if ctx.Err() != nil {
		err = nil
	}
	cancel()
	<-sent
	return err
}

func logOptions(r *http.Request) (o engine.LogOptions, err error) {
	query := r.URL.Query()
	switch query.Get("tail") {
	case "all":
		o.Tail = -1
	case "none":
	default:
		o.Tail, err = queryCount(r, "tail", 100)
	}
	since, sinceErr := queryCount(r, "since", 0)
	follow, followErr := queryBool(r, "follow")
	o.Since = time.Unix(int64(since), 0)
	o.Follow = follow || !query.Has("follow")
	return o, cmp.Or(err, sinceErr, followErr)
}

// sendWholeLogs skips nothing, as it can make the logs wait for the client.
func (s *Server) sendWholeLogs(w http.ResponseWriter, r *http.Request, options engine.LogOptions) error {
	var spool dashboard.Spool
	out := json.NewEncoder(w)
	return s.apps.Logs(r.Context(), r.PathValue("app"), r.URL.Query()["service"], options, func(from engine.Container, record runtime.Record) error {
		err := spool.Add(from, record)
		for _, output := range spool.Take() {
			err = out.Encode(output)
		}
		return err
	})
}

// sendLogs returns when there is nobody left who may read them.
func (s *Server) sendLogs(ctx context.Context, w http.ResponseWriter, r *http.Request, spool *dashboard.Spool) {
	out, control := json.NewEncoder(w), http.NewResponseController(w)
	flush, recheck := time.Tick(flushLogsEvery), time.Tick(recheckTokenEvery)
	for control.Flush() == nil {
		select {
		case <-ctx.Done():
			return
		case <-recheck:
			if _, err := s.authenticate(r); err != nil {
				return
			}
		case <-flush:
			for _, output := range spool.Take() {
				_ = out.Encode(output) // The flush fails too.
			}
		}
	}
}
