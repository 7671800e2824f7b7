package agent

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"path/filepath"
	"testing"

	"yoq/internal/cluster/trust"
	"yoq/internal/engine"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func pairFor(t *testing.T, domain string) []byte {
	keys, err := trust.FromJoinToken(rand.Text() + rand.Text())
	check(t, err)
	authority, err := keys.Authority("")
	check(t, err)
	pair, err := authority.Issue(domain)
	check(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(pair.PrivateKey)
	check(t, err)
	return append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: pair.Certificate[0]}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
}

func TestCertificatesAreTriedAgain(t *testing.T) {
	e, err := engine.Open(t.Context(), filepath.Join(t.TempDir(), "home"))
	check(t, err)
	defer e.DB().Close()
	a := &Agent{Config: Config{Engine: e}}
	failing, cancel := context.WithCancel(t.Context())
	cancel()
	for _, want := range []map[string][]byte{{"shop.test": pairFor(t, "shop.test")}, nil} {
		if a.supplyCertificates(failing, want) == nil {
			t.Fatal("the first try did not fail")
		}
		check(t, a.supplyCertificates(t.Context(), want))
		if domains, err := e.Certs().Domains(t.Context()); err != nil || len(domains) != len(want) || len(a.file.Domains) != len(want) {
			t.Errorf("of %d, the host has %v (%v), and has noted %q", len(want), domains, err, a.file.Domains)
		}
	}
}
