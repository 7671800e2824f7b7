package certs

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"yoq/internal/lock"
	"yoq/internal/secret"
	"yoq/internal/state"
)

type home struct {
	db    *state.DB
	key   *secret.Key
	locks lock.Table
}

func (h home) DB() *state.DB { return h.db }
func (h home) Seal(_ context.Context, name string, value []byte) ([]byte, error) {
	return h.key.Seal(name, value), nil
}
func (h home) Unseal(name string, sealed []byte) ([]byte, error) { return h.key.Open(name, sealed) }
func (h home) Locks(kind, name string) (lock.Table, int64)       { return h.locks, lock.Number(kind, name) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) *Store {
	dir := t.TempDir()
	db, err := state.Open(t.Context(), dir)
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	key, _ := secret.ParseKey("yoqkey1:" + strings.Repeat("1", 64))
	return New(home{db, key, lock.Table(filepath.Join(dir, "locks"))})
}

func (s *Store) skip(d time.Duration) {
	then := s.now().Add(d)
	s.now = func() time.Time { return then }
}

func (s *Store) install(t *testing.T, domain string, life time.Duration, template x509.Certificate) error {
	cert, err := s.sign(&template, life, nil)
	check(t, err)
	return s.Install(t.Context(), domain, *cert, "")
}

func named(names ...string) x509.Certificate { return x509.Certificate{DNSNames: names} }

func TestInstallRefusesWhatNoClientWouldAccept(t *testing.T) {
	s := newStore(t)
	for want, err := range map[string]error{
		"has no DNS names":        s.install(t, "shop.test", day, named()),
		`is for "blog.test", not`: s.install(t, "shop.test", day, named("blog.test")),
		`is for "a.shop.test"`:    s.install(t, "*.shop.test", day, named("a.shop.test")),
		"expired on":              s.install(t, "shop.test", -time.Minute, named("shop.test")),
		"not for servers":         s.install(t, "shop.test", day, x509.Certificate{DNSNames: []string{"shop.test"}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}),
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, not %q", err, want)
		}
	}
	if domains, err := s.Domains(t.Context()); len(domains) > 0 || err != nil {
		t.Errorf("stored %v, %v", domains, err)
	}
}

func TestLookupPrefersAValidCertificateOfItsOwn(t *testing.T) {
	s := newStore(t)
	check(t, s.install(t, "www.shop.test", day, named("www.shop.test")))
	check(t, s.install(t, "*.shop.test", 3*day, named("*.shop.test")))
	expect := func(host, want string) {
		t.Helper()
		if cert, err := s.Lookup(t.Context(), host); err != nil || cert.Leaf.DNSNames[0] != want {
			t.Errorf("%s does not get %s: %v", host, want, err)
		}
	}
	expect("WWW.shop.test.", "www.shop.test")
	expect("api.shop.test", "*.shop.test")
	for _, host := range []string{"shop.test", "a.b.shop.test", ""} {
		if _, err := s.Lookup(t.Context(), host); !errors.Is(err, state.ErrNotFound) {
			t.Errorf("%q gave %v", host, err)
		}
	}
	s.skip(2 * day)
	expect("www.shop.test", "*.shop.test")
}

func TestLeavesAreReplacedEarly(t *testing.T) {
	s, web := newStore(t), Service{"shop", "web"}
	issue := func() string {
		check(t, s.Issue(t.Context(), web, false))
		identity, _, err := s.Files(t.Context(), web)
		check(t, err)
		return string(identity)
	}
	first := issue()
	if s.skip(rotateAfter - time.Minute); issue() != first {
		t.Error("a young one was replaced")
	}
	if s.skip(2 * time.Minute); issue() == first {
		t.Error("an old one was kept")
	}
}

func TestRouterTrustsOnlyTheServiceItMeans(t *testing.T) {
	ours, theirs, web := newStore(t), newStore(t), Service{"shop", "web"}
	handshake := func(issuer *Store, service Service) error {
		check(t, issuer.Issue(t.Context(), service, false))
		identity, _, err := issuer.Files(t.Context(), service)
		check(t, err)
		cert, err := ParsePair(string(identity), string(identity))
		check(t, err)
		listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{cert}})
		check(t, err)
		defer listener.Close()
		go func() {
			if conn, err := listener.Accept(); err == nil {
				_, _ = conn.(*tls.Conn).Handshake(), conn.Close()
			}
		}()
		conn, err := net.Dial("tcp", listener.Addr().String())
		check(t, err)
		defer conn.Close()
		return tls.Client(conn, ours.ClientConfig(web)).Handshake()
	}
	check(t, handshake(ours, web))
	if err := handshake(ours, Service{"blog", "web"}); !strings.Contains(fmt.Sprint(err), "is for [spiffe://yoq/app/blog/service/web]") {
		t.Errorf("another app's gave %v", err)
	}
	if err := handshake(theirs, web); !strings.Contains(fmt.Sprint(err), "not a valid one of yoq's") {
		t.Errorf("another authority's gave %v", err)
	}
}
