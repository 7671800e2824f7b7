package router

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"yoq/internal/certs"
	"yoq/manifest"
)

// Service has routes, or is where some lead.
type Service struct {
	App, Name string
	Routes    []manifest.Route
	// Domain, if set, is served over TLS.
	Domain string
	// Replicas are those that may be given requests, of Healthy that are well.
	Replicas []Replica
	Healthy  int
}

// Replica is one run of a container.
type Replica struct {
	// Run must differ from that of whatever had Addr before.
	Run  string
	Addr netip.AddrPort
	// Peer is the manifest's tls.peer.
	Peer string
}

// Certificates is what the router needs of a [certs.Store].
type Certificates interface {
	GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error)
	ServeChallenge(http.ResponseWriter, *http.Request) bool
	ClientConfig(certs.Service) *tls.Config
}

// A Dialer connects to a replica.
type Dialer func(context.Context, netip.AddrPort) (net.Conn, error)

// Router is safe for concurrent use.
type Router struct {
	dial  Dialer
	certs Certificates
	log   *slog.Logger
	tls   *tls.Config
	// id tells this router's marks on a request from another's.
	id string
	// bodyPatience is how long a stream of HTTP/2 may stall in sending or taking a body.
	bodyPatience time.Duration

	table   atomic.Pointer[table]
	totals  totals
	mirrors chan struct{}
	// httpsPort is where redirects lead.
	httpsPort atomic.Uint32

	mu        sync.Mutex
	passes    uint64
	listeners map[ListenerKind]*listener
	inherited []*net.TCPListener
	released  bool

	// The stages of [Router.Shutdown].
	leaving, dismissing, closed stage
	serving                     sync.WaitGroup
	room                        chan struct{}
}

// A stage is reached once.
type stage struct {
	context.Context
	reach context.CancelFunc
}

func newStage() (s stage) {
	s.Context, s.reach = context.WithCancel(context.Background())
	return s
}

func (s stage) reached() bool { return s.Err() != nil }

// New returns a router with no routes and no listeners.
func New(dial Dialer, certificates Certificates, log *slog.Logger) *Router {
	r := &Router{
		dial: dial, certs: certificates, log: log, id: rand.Text(), bodyPatience: patience,
		mirrors: make(chan struct{}, maxMirrors), room: make(chan struct{}, maxConnections()),
		listeners: map[ListenerKind]*listener{},
		leaving:   newStage(), dismissing: newStage(), closed: newStage(),
	}
	r.tls = &tls.Config{GetCertificate: r.certificate, NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS12}
	r.table.Store(&table{})
	return r
}

// Update replaces the routes and the replicas. What stays keeps its counters,
// connections and breakers. Of routes that rank alike, the earlier wins.
func (r *Router) Update(services []Service) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.passes++
	old := r.table.Load()
	r.table.Store(r.newTable(services, old))
	left := maps.Clone(old.services)
	for _, s := range services {
		delete(left, certs.Service{App: s.App, Name: s.Name})
	}
	for _, s := range left {
		s.update(Service{})
	}
}

// Shutdown stops listening, and waits for the requests under way until ctx
// ends. An idle client has grace to send one more, and is then told to reconnect.
func (r *Router) Shutdown(ctx context.Context, grace time.Duration) {
	for _, socket := range r.Release() {
		_ = socket.Close()
	}
	r.leaving.reach()
	defer time.AfterFunc(grace, r.dismissing.reach).Stop()
	go func() {
		r.serving.Wait()
		r.closed.reach()
	}()
	select {
	case <-r.closed.Done():
	case <-ctx.Done():
		r.closed.reach()
	}
	r.Update(nil)
}

var epoch = time.Now()

// clock is cheaper than [time.Now], and fits in an atomic.
func clock() time.Duration { return time.Since(epoch) }
