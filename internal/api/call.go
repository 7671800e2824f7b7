package api

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"time"

	"yoq/internal/state"
)

// ServeHTTP answers one request.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.answer(w, r, func(w *response, r *http.Request, c *call) error {
		w.Header().Set("Cache-Control", "no-store")
		if err := s.admit(w, r, c); err != nil {
			s.auditForCluster(r.Context(), c)
			return err
		}
		if c.route.audit != "" && !c.route.stream { // A client that hangs up does not leave half a change.
			r = r.WithContext(context.WithValue(s.grace, callKey{}, c))
		}
		if s.cluster != nil && c.route.led {
			return s.lead(w, r, c)
		}
		return c.route.handle(w, r)
	})
}

// answer calls handle, and sees to its error and the logs.
func (s *Server) answer(w http.ResponseWriter, r *http.Request, handle func(*response, *http.Request, *call) error) {
	s.handlers.Add(1)
	defer s.handlers.Done()
	began := time.Now()
	c := &call{db: s.engine.DB()}
	r = r.WithContext(context.WithValue(r.Context(), callKey{}, c))
	out := newResponse(w, s.patience.write)
	defer out.extend() // for what is still buffered
	out.Header().Set("X-Content-Type-Options", "nosniff")

	err := handle(out, r, c)
	begun := out.status != 0
	s.audit(r, c, cmp.Or(err, c.told))
	if err != nil && !begun {
		refuseBrowser(out, r, err)
	}
	s.logRequest(r, c, cmp.Or(out.status, http.StatusOK), cmp.Or(err, c.told), time.Since(began))
	if err != nil && begun {
		panic(http.ErrAbortHandler) // Half an answer must not pass for a whole one.
	}
}

// A call is what is known of a request.
type call struct {
	route  route
	caller caller
	// These are for the audit log. A handler sets outcome if its error or the lack of one would mislead.
	db              *state.DB
	target, outcome string
	// told is an error that the handler has answered by itself.
	told error
	// changes has it logged though it is not audited.
	changes bool
	// quiet keeps it out of the log: it is part of a flood, or a refusal that a cluster's own parts expect.
	quiet bool
}

type callKey struct{}

func callOf(r *http.Request) *call { return r.Context().Value(callKey{}).(*call) }

// admit decides whether a request reaches its handler. A stranger does not learn which routes there are.
func (s *Server) admit(w *response, r *http.Request, c *call) error {
	var routeErr, authErr error
	c.route, routeErr = s.match(r)
	s.limitBody(w, r, c.route)
	if err := s.checkPlain(r); err != nil {
		c.quiet = !s.strangers.allow(r.RemoteAddr, time.Now())
		return err
	}
	c.caller, authErr = s.authenticate(r)
	switch headErr := checkHead(r, c.route); {
	case authErr != nil && !s.strangers.allow(r.RemoteAddr, time.Now()):
		c.quiet = true
		return errTooMany
	case headErr != nil:
		return headErr
	case routeErr == nil && c.route.scope == public:
		return nil
	case authErr != nil:
		return authErr
	case routeErr != nil:
		return routeErr
	case c.caller.name == agentActor && c.route.agents != noAgents:
	case c.caller.name == agentActor:
		c.route.audit = ""
		return failf(http.StatusForbidden, "the join token is only for agents; use api_token")
	case s.cluster != nil && c.route.agents == agentsOnly:
		c.route.audit = ""
		return unauthorized("this route takes only the join token")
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
	case c.quiet || r.Context().Err() != nil && c.route.audit == "":
	case status >= http.StatusInternalServerError && err != nil:
		level, attrs = slog.LevelError, append(attrs, "error", err)
	case err != nil || c.route.audit != "" || c.changes:
		level = slog.LevelInfo
	}
	s.log.Log(r.Context(), level, "request", attrs...)
}
