package router

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"yoq/internal/certs"
	"yoq/internal/lock"
	"yoq/internal/state"
	"yoq/manifest"
)

const testPatience = 30 * time.Second

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Since(began) > testPatience {
			t.Fatalf("never: %s", what)
		}
	}
}

// home keeps a store's keys unsealed.
type home struct {
	db  *state.DB
	dir string
}

func (h home) DB() *state.DB                                                { return h.db }
func (home) Seal(_ context.Context, _ string, value []byte) ([]byte, error) { return value, nil }
func (home) Unseal(_ string, sealed []byte) ([]byte, error)                 { return sealed, nil }
func (h home) Locks(kind, name string) (lock.Table, int64) {
	return lock.Table(filepath.Join(h.dir, "locks")), lock.Number(kind, name)
}

// authority serves a service's certificate as that of the domain SERVICE.app.yoq.
type authority struct {
	*certs.Store
	t *testing.T
}

func newAuthority(t *testing.T) *authority {
	dir := t.TempDir()
	db, err := state.Open(t.Context(), dir)
	check(t, err)
	t.Cleanup(func() { _ = db.Close() })
	return &authority{certs.New(home{db, dir}), t}
}

// config is that of a service, which demands a client's certificate.
func (a *authority) config(name string) *tls.Config {
	service := certs.Service{App: "app", Name: name}
	check(a.t, a.Issue(a.t.Context(), service, false))
	identity, ca, err := a.Files(a.t.Context(), service)
	check(a.t, err)
	leaf, err := tls.X509KeyPair(identity, identity)
	check(a.t, err)
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(ca)
	return &tls.Config{Certificates: []tls.Certificate{leaf}, RootCAs: pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert}
}

func (a *authority) GetCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	name, _, _ := strings.Cut(hello.ServerName, ".")
	return &a.config(name).Certificates[0], nil
}

type syncedLog struct {
	sync.Mutex
	strings.Builder
}

func (l *syncedLog) Write(p []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.Builder.Write(p)
}

func (l *syncedLog) has(text string) bool {
	l.Lock()
	defer l.Unlock()
	return strings.Contains(l.String(), text)
}

// A world is a router that listens on loopback.
type world struct {
	*Router
	t     *testing.T
	addrs Addresses
	log   syncedLog
	// http1 and http2 send everything to the proxy listener.
	http1, http2 *http.Client
}

func listen(t *testing.T) (net.Listener, netip.AddrPort) {
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l, l.Addr().(*net.TCPAddr).AddrPort()
}

func dialTCP(ctx context.Context, addr netip.AddrPort) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", addr.String())
}

func newWorld(t *testing.T, certificates Certificates, services ...Service) *world {
	w := &world{t: t, addrs: Addresses{}}
	w.Router = New(dialTCP, certificates, slog.New(slog.NewTextHandler(&w.log, nil)))
	for _, kind := range []ListenerKind{Proxy, HTTPS, Redirect} {
		l, addr := listen(t)
		w.inherited, w.addrs[kind] = append(w.inherited, l.(*net.TCPListener)), addr
	}
	w.Update(services)
	w.Listen(w.addrs)
	w.http1, w.http2 = w.client(Proxy, nil, (*http.Protocols).SetHTTP1), w.client(Proxy, nil, (*http.Protocols).SetUnencryptedHTTP2)
	t.Cleanup(func() {
		w.closed.reach()
		w.Shutdown(t.Context(), 0)
		if w.serving.Wait(); w.log.has("panic") {
			t.Error(w.log.String())
		}
	})
	return w
}

func (w *world) client(kind ListenerKind, config *tls.Config, protocol func(*http.Protocols, bool)) *http.Client {
	transport := &http.Transport{
		Protocols: new(http.Protocols), TLSClientConfig: config, DisableCompression: true, MaxIdleConnsPerHost: 16,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return dialTCP(ctx, w.addrs[kind]) },
	}
	protocol(transport.Protocols, true)
	w.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: testPatience, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// ask returns "STATUS BODY", or the error. It takes pairs of a field's name and value.
func ask(c *http.Client, method, url string, content io.Reader, fields ...string) string {
	req, err := http.NewRequest(method, url, content)
	if err != nil {
		return err.Error()
	}
	for i := 0; i < len(fields); i += 2 {
		req.Header.Add(fields[i], fields[i+1])
	}
	resp, err := c.Do(req)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return err.Error()
	}
	return strings.TrimSpace(fmt.Sprint(resp.StatusCode, " ", string(text), resp.Trailer.Get("Sum")))
}

func (w *world) get(url string, fields ...string) string {
	return ask(w.http1, http.MethodGet, url, nil, fields...)
}

func (w *world) connect() (net.Conn, *bufio.Reader) {
	conn, err := dialTCP(w.t.Context(), w.addrs[Proxy])
	check(w.t, err)
	w.t.Cleanup(func() { _ = conn.Close() })
	check(w.t, conn.SetDeadline(time.Now().Add(testPatience)))
	return conn, bufio.NewReader(conn)
}

// raw returns all that the router says to text, up to the end of the connection.
func (w *world) raw(text string) string {
	conn, in := w.connect()
	_, err := io.WriteString(conn, text)
	check(w.t, err)
	check(w.t, closeWrite(conn))
	answer, _ := io.ReadAll(in) // It may end in a reset.
	return string(answer)
}

// A server is a replica.
type server struct {
	Replica
	requests, accepted, open atomic.Int64
}

func newServer(t *testing.T, handler http.HandlerFunc, options ...func(*http.Server)) *server {
	l, addr := listen(t)
	s := &server{Replica: Replica{Addr: addr}}
	hs := &http.Server{
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, 0),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			s.requests.Add(1)
			handler(w, r)
		}),
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				s.accepted.Add(1)
				s.open.Add(1)
			case http.StateClosed:
				s.open.Add(-1)
			}
		},
	}
	for _, option := range options {
		option(hs)
	}
	if hs.TLSConfig != nil {
		go func() { _ = hs.ServeTLS(l, "", "") }()
	} else {
		go func() { _ = hs.Serve(l) }()
	}
	t.Cleanup(func() { _ = hs.Close() })
	return s
}

func withH2C(s *http.Server) {
	s.Protocols = new(http.Protocols)
	s.Protocols.SetHTTP1(true)
	s.Protocols.SetUnencryptedHTTP2(true)
}

func says(status int, text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, text)
	}
}

// refusing is a replica that nothing listens for.
func refusing(t *testing.T) Replica {
	_, addr := listen(t)
	return Replica{Addr: netip.AddrPortFrom(netip.MustParseAddr("127.0.0.2"), addr.Port())}
}

// routed is a service with one route, for the host of its name.
func routed(name string, change func(*manifest.Route), replicas ...Replica) Service {
	route := domainRoute(Service{Name: name, Domain: name})
	if route.Name, route.ConnectTimeoutMS = "default", int(testPatience/time.Millisecond); change != nil {
		change(&route)
	}
	s := plain(name, replicas...)
	s.Routes = []manifest.Route{route}
	return s
}

func plain(name string, replicas ...Replica) Service {
	return Service{App: "app", Name: name, Replicas: replicas, Healthy: len(replicas)}
}

func (w *world) route(service string) RouteReport {
	for _, r := range w.Report().Routes {
		if r.Service == service {
			return r
		}
	}
	panic("no route of " + service)
}
