package api

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"

	"yoq/internal/cluster"
	"yoq/internal/cluster/consensus"
)

// forwardedHeader keeps two servers that each take the other for the leader from passing a request round.
const forwardedHeader = "Yoq-Forwarded"

// lead has the leader answer: this server if it is that, or for a read whichever is.
func (s *Server) lead(w http.ResponseWriter, r *http.Request, c *call) error {
	if aboutThisHost(r) {
		return c.route.handle(w, r)
	}
	leader, err := s.cluster.Leader(r.Context())
	if elsewhere, ok := errors.AsType[cluster.NotLeaderError](err); ok {
		c.lostLeader()
		if !forwardable(r, c.route) || elsewhere.Leader == "" {
			return err
		}
		return s.forward(w, r, elsewhere)
	} else if err != nil {
		return err
	}
	c.db = leader.Engine.DB()
	err = s.during(leader).table[c.route.index].handle(w, r)
	if err != nil && (leader.Context().Err() != nil || errors.Is(err, consensus.ErrDeposed)) {
		c.lostLeader()
		return failf(http.StatusServiceUnavailable, "%w; what was asked may or may not have been done, so look before you ask again", consensus.ErrDeposed)
	}
	return err
}

// auditForCluster has a change that was not admitted recorded in the cluster's
// audit log, and not in this host's. Only the leader can write there.
func (s *Server) auditForCluster(ctx context.Context, c *call) {
	if s.cluster == nil || !c.route.led || !c.audited() {
		return
	}
	if leader, err := s.cluster.Leader(ctx); err == nil {
		c.db = leader.Engine.DB()
	}
}

// lostLeader notes that there is no audit log to write to. Agents meet that at each election.
func (c *call) lostLeader() {
	c.route.audit = ""
	c.quiet = c.route.agents == agentsOnly
}

// forwardable leaves agents to find the leader themselves.
func forwardable(r *http.Request, rt route) bool {
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead
	return reads && rt.agents != agentsOnly && r.Header.Get(forwardedHeader) == ""
}

// aboutThisHost finds what each server is scraped for, among the routes that are otherwise the leader's.
func aboutThisHost(r *http.Request) bool {
	mode := r.URL.Query().Get("mode")
	return r.URL.Path == "/v1/status" && strings.HasPrefix(mode, "service_") ||
		r.URL.Path == "/v1/metrics" && (mode == "storage_io" || mode == "gpu" || r.URL.Query().Get("format") == "prometheus")
}

func (s *Server) forward(w http.ResponseWriter, r *http.Request, to cluster.NotLeaderError) (failed error) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	defer context.AfterFunc(to.Reign, cancel)() // An election is quicker than TCP at finding a dead leader.
	proxy := httputil.ReverseProxy{
		Transport: s.toLeader, ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
		Rewrite: func(p *httputil.ProxyRequest) {
			p.SetURL(&url.URL{Scheme: "https", Host: to.Leader})
			p.Out.Header.Set(forwardedHeader, "1")
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) {
			failed = failf(http.StatusServiceUnavailable, "ask the leader at %s: %w; try again in a few seconds", to.Leader, err)
		},
	}
	clear(w.Header()) // The leader's answer has the same.
	proxy.ServeHTTP(w, r.WithContext(ctx))
	return failed
}

// during returns a server whose handlers act on the cluster, for as long as a leader lasts.
func (s *Server) during(leader *cluster.Leader) *Server {
	s.termMu.Lock()
	defer s.termMu.Unlock()
	if s.term == nil || s.term.leader != leader {
		s.term = &Server{
			engine: leader.Engine, apps: leader.Apps, cluster: s.cluster, leader: leader, hostApps: s.apps,
			version: s.version, log: s.log, fullToken: s.fullToken, linkToken: s.linkToken,
		}
		s.term.life, s.term.stop = context.WithCancel(s.life)
		context.AfterFunc(leader.Context(), s.term.stop)
		s.term.table = s.term.routes()
	}
	return s.term
}
