// Package api is the HTTP interface of `yoq serve`, and of a cluster's servers.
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
	"yoq/internal/cluster"
	"yoq/internal/cluster/trust"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/s3"
)

// Config is what a server is made of.
type Config struct {
	Engine  *engine.Engine
	Home    string // the engine's state directory
	Version string
	Log     *slog.Logger
	// Cluster, if set, has the apps, and its API token counts. AllowPlain then takes plain HTTP from anywhere.
	Cluster    *cluster.Server
	AllowPlain bool
}

// Server answers requests about one engine.
type Server struct {
	engine  *engine.Engine
	apps    *app.Manager
	objects *s3.Gateway
	home    string
	version string
	log     *slog.Logger

	// These are for a cluster. A server with a leader is another's term, and only has its handlers called.
	cluster    *cluster.Server
	leader     *cluster.Leader
	hostApps   *app.Manager // of the leader's own host
	termMu     sync.Mutex
	term       *Server
	toLeader   http.RoundTripper
	identities []trust.Identity
	issued     sync.Map // of *tls.Certificate, by the address that it was asked for at
	allowPlain bool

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
	token, err := ensureToken(config.Home)
	if err != nil {
		return nil, err
	}
	s := &Server{
		engine: config.Engine, apps: app.New(config.Engine, app.LogObserver(config.Log)),
		objects: s3.New(config.Home, config.Log), home: config.Home, version: config.Version, log: config.Log,
		fullToken: digestOf(token), linkToken: newToken(), patience: defaultPatience,
		cluster: config.Cluster, allowPlain: config.AllowPlain,
	}
	if s.cluster != nil {
		s.identities = []trust.Identity{s.cluster.APIIdentity(), s.cluster.Keys.Member()}
		s.toLeader = wire.Transport(s.identities[0])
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

// Serve answers until ctx ends, and then lets requests finish. On signed, unless that is nil, it serves S3 at the root.
func (s *Server) Serve(ctx context.Context, listener, signed net.Listener) error {
	// Without a port of its own, S3 is for whichever server is asked first.
	if signed != nil || s.objects.Used() {
		if err := s.objects.Open(); err != nil && signed != nil {
			return err
		}
	}
	if s.cluster != nil {
		listener = s.sniff(listener)
	}
	failed := make(chan error, 2)
	servers := []*http.Server{s.start(listener, s, failed)}
	if signed != nil {
		servers = append(servers, s.start(signed, http.HandlerFunc(s.serveSigned), failed))
	}
	err := s.keepRecovering(ctx, failed)

	s.stop()
	defer time.AfterFunc(shutdownGrace, s.giveUp).Stop()
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace+time.Second) // for the answers of those that gave up
	defer cancel()
	var stopping sync.WaitGroup
	for _, server := range servers {
		stopping.Go(func() {
			if server.Shutdown(last) != nil {
				s.log.Warn("closing the connections that are still busy")
				_ = server.Close() // Its listener is closed already.
			}
		})
	}
	stopping.Wait()
	s.handlers.Wait()
	return errors.Join(err, s.objects.Close())
}

func (s *Server) start(listener net.Listener, handler http.Handler, failed chan<- error) *http.Server {
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: s.patience.header,
		IdleTimeout:       s.patience.idle,
		MaxHeaderBytes:    2 * maxHeaderBytes, // Ours comes first, as it can answer in JSON.
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),

		DisableGeneralOptionsHandler: true,
	}
	go func() { failed <- server.Serve(listener) }()
	s.log.Info("listening", "address", listener.Addr().String(), "version", s.version)
	return server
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
