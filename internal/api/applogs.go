package api

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"yoq/internal/dashboard"
	"yoq/internal/engine"
)

const (
	flushLogsEvery    = 250 * time.Millisecond
	recheckTokenEvery = 2 * time.Second
)

// followAppLogs streams an app's output as lines of JSON, through restarts and
// replacements, until the client leaves or its token ends.
func (s *Server) followAppLogs(w http.ResponseWriter, r *http.Request) error {
	tail, err := queryCount(r, "tail", 100)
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
	err = s.apps.Follow(ctx, name, r.URL.Query()["service"], engine.LogOptions{Tail: tail}, spool.Add)
	if ctx.Err() != nil {
		err = nil
	}
	cancel()
	<-sent
	return err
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
