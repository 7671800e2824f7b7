// Package api is the HTTP interface of `yoq serve`.
//
// A request meets one table of routes, which says what scope it needs, what
// limits it has and how it is audited, so a handler checks none of that. The
// server keeps nothing that a command could not read: it can be killed, and
// commands can run beside it.
package api

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"yoq/internal/app"
	"yoq/internal/engine"
)

// Config is what a server is made of.
type Config struct {
	Engine  *engine.Engine
	Home    string // the engine's state directory
	Version string
	Log     *slog.Logger
}

// Server answers requests about one engine.
type Server struct {
	engine  *engine.Engine
	apps    *app.Manager
	home    string
	version string
	log     *slog.Logger

	table     []route
	fullToken digest
	linkToken string
	strangers limiter
	patience  patience

	// life ends when shutdown begins. A handler that would never return watches it.
	life context.Context
	stop context.CancelFunc
	// grace ends when shutdown can wait no longer.
	grace  context.Context
	giveUp context.CancelFunc
	// handlers counts those at work, which closing a connection does not end.
	handlers sync.WaitGroup
}

// New returns a server. It makes the state directory's api_token if there is none.
func New(config Config) (*Server, error) {
	token, err := EnsureToken(config.Home)
	if err != nil {
		return nil, err
	}
	s := &Server{
		engine: config.Engine, apps: app.New(config.Engine, app.LogObserver(config.Log)),
		home: config.Home, version: config.Version, log: config.Log,
		fullToken: digestOf(token), linkToken: newToken(), patience: defaultPatience,
	}
	s.life, s.stop = context.WithCancel(context.Background())
	s.grace, s.giveUp = context.WithCancel(context.Background())
	s.table = s.routes()
	return s, nil
}

const (
	recoverEvery  = 2 * time.Second
	shutdownGrace = 10 * time.Second
)

// Serve answers on a listener until ctx ends, and then lets requests finish.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler:           s,
		ReadHeaderTimeout: s.patience.header,
		IdleTimeout:       s.patience.idle,
		MaxHeaderBytes:    2 * maxHeaderBytes, // Ours comes first, as it can answer in JSON.
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),

		DisableGeneralOptionsHandler: true,
	}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	err := s.keepRecovering(ctx, failed)

	s.stop()
	defer time.AfterFunc(shutdownGrace, s.giveUp).Stop()
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace+time.Second) // for the answers of those that gave up
	defer cancel()
	if server.Shutdown(last) != nil {
		s.log.Warn("closing the connections that are still busy")
		err = errors.Join(err, server.Close())
	}
	s.handlers.Wait()
	return err
}

// keepRecovering does what every command begins with, since a host that is
// driven through the API may never see one.
func (s *Server) keepRecovering(ctx context.Context, failed <-chan error) error {
	ticker := time.NewTicker(recoverEvery)
	defer ticker.Stop()
	var told string
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-failed:
			return err
		case <-ticker.C:
		}
		if err := s.engine.Recover(ctx); err == nil || ctx.Err() != nil {
			told = ""
		} else if err.Error() != told {
			told = err.Error()
			s.log.Warn("clean up after a killed process", "error", err)
		}
	}
}

// ServeHTTP answers one request.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.handlers.Add(1)
	defer s.handlers.Done()
	began := time.Now()
	c := new(call)
	r = r.WithContext(context.WithValue(r.Context(), callKey{}, c))
	out := newResponse(w, s.patience.write)
	defer out.extend() // for what is still buffered
	out.Header().Set("X-Content-Type-Options", "nosniff")
	out.Header().Set("Cache-Control", "no-store")

	err := s.admit(out, r, c)
	if err == nil && c.route.audit != "" && !c.route.stream { // A client that hangs up does not leave half a change.
		r = r.WithContext(context.WithValue(s.grace, callKey{}, c))
	}
	if err == nil {
		err = c.route.handle(out, r)
	}
	begun := out.status != 0
	s.audit(r, c, err)
	if err != nil && !begun {
		refuseBrowser(out, r, err)
	}
	s.logRequest(r, c, out.status, err, time.Since(began))
	if err != nil && begun {
		panic(http.ErrAbortHandler) // Half an answer must not pass for a whole one.
	}
}

// A call is what is known of a request.
type call struct {
	route  route
	caller caller
	// These are for the audit log. A handler sets outcome if its error or the lack of one would mislead.
	target, outcome string
}

type callKey struct{}

func callOf(r *http.Request) *call { return r.Context().Value(callKey{}).(*call) }

// admit decides whether a request reaches its handler. A stranger does not learn which routes there are.
func (s *Server) admit(w *response, r *http.Request, c *call) error {
	var routeErr, authErr error
	c.route, routeErr = s.match(r)
	s.limitBody(w, r, c.route)
	c.caller, authErr = s.authenticate(r)
	switch headErr := checkHead(r, c.route); {
	case authErr != nil && !s.strangers.allow(r.RemoteAddr, time.Now()):
		return errTooMany
	case headErr != nil:
		return headErr
	case routeErr == nil && c.route.scope == public:
		return nil
	case authErr != nil:
		return authErr
	case routeErr != nil:
		return routeErr
	case !c.caller.may(c.route.scope):
		return failf(http.StatusForbidden, "token %s lacks the scope %s; `yoq token create` makes one that has it", c.caller.name, c.route.scope)
	}
	return nil
}

// logRequest leaves out the reads that succeed, which monitoring makes all day, and floods.
func (s *Server) logRequest(r *http.Request, c *call, status int, err error, took time.Duration) {
	level := slog.LevelDebug
	attrs := []any{"method", r.Method, "path", clip(r.URL.Path), "status", status, "actor", c.caller.name, "client", r.RemoteAddr, "ms", took.Milliseconds()}
	switch {
	case status == http.StatusTooManyRequests || r.Context().Err() != nil && c.route.audit == "":
	case status >= http.StatusInternalServerError && err != nil:
		level, attrs = slog.LevelError, append(attrs, "error", err)
	case err != nil || c.route.audit != "":
		level = slog.LevelInfo
	}
	s.log.Log(r.Context(), level, "request", attrs...)
}
