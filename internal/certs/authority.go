package certs

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"yoq/internal/state"
)

const (
	day           = 24 * time.Hour
	authorityLife = 20 * 365 * day
	// A leaf is replaced early, since many programs read theirs only when they start.
	leafLife    = 90 * day
	rotateAfter = 30 * day
	// backdating allows for a clock that is set back a little.
	backdating = time.Hour
)

// RouterIdentity is what the router, and yoq's probes, prove to a service.
const RouterIdentity = "spiffe://yoq/router"

// Service names a workload of an app.
type Service struct{ App, Name string }

func (s Service) String() string { return s.App + "/" + s.Name }

// Identity is the URI in the service's certificate.
func (s Service) Identity() string {
	return (&url.URL{Scheme: "spiffe", Host: "yoq", Path: "/app/" + s.App + "/service/" + s.Name}).String()
}

// dnsNames has the one that is unique first.
func (s Service) dnsNames() []string {
	return []string{strings.ToLower(s.Name + "." + s.App + ".yoq"), strings.ToLower(s.Name)}
}

// sign makes a key and a certificate for it. With no issuer, that signs itself.
func (s *Store) sign(template *x509.Certificate, life time.Duration, issuer *pair) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template.NotBefore, template.NotAfter, template.BasicConstraintsValid = s.now().Add(-backdating), s.now().Add(life), true
	signer := tls.Certificate{Leaf: template, PrivateKey: key}
	if issuer != nil {
		signer = issuer.Certificate
	}
	der, err := x509.CreateCertificate(rand.Reader, template, signer.Leaf, key.Public(), signer.PrivateKey)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

// authority makes the state directory's on first use.
func (s *Store) authority(ctx context.Context) (*pair, error) {
	if ca, err := s.load(ctx, state.AuthorityCredential, ""); !errors.Is(err, state.ErrNotFound) {
		return ca, err
	}
	err := s.alone(func() error {
		if _, err := s.db.Credential(ctx, state.AuthorityCredential, ""); !errors.Is(err, state.ErrNotFound) {
			return err
		}
		ca, err := s.sign(&x509.Certificate{
			Subject: pkix.Name{CommonName: "yoq authority " + rand.Text()[:8]}, URIs: []*url.URL{{Scheme: "spiffe", Host: "yoq"}},
			IsCA: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		}, authorityLife, nil)
		if err != nil {
			return err
		}
		return s.put(ctx, state.Credential{Kind: state.AuthorityCredential}, ca.Certificate, ca.PrivateKey)
	})
	if err != nil {
		return nil, fmt.Errorf("make the internal authority: %w", err)
	}
	return s.load(ctx, state.AuthorityCredential, "")
}

func (s *Store) signLeaf(issuer *pair, name, identity string, dnsNames []string) (*tls.Certificate, error) {
	uri, err := url.Parse(identity)
	if err != nil {
		return nil, err
	}
	usage := []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if len(dnsNames) > 0 {
		usage = append(usage, x509.ExtKeyUsageServerAuth)
	}
	return s.sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: name[:min(len(name), 64)]}, URIs: []*url.URL{uri}, DNSNames: dnsNames,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: usage,
	}, leafLife, issuer)
}

// stale reports whether a leaf is to be replaced.
func (s *Store) stale(leaf *x509.Certificate, ca *pair) bool {
	age := s.now().Sub(leaf.NotBefore)
	return age < 0 || age >= rotateAfter+backdating || !slices.Equal(leaf.AuthorityKeyId, ca.Leaf.SubjectKeyId)
}

// routerLeaf is never stored: each process has its own.
func (s *Store) routerLeaf(ctx context.Context) (*tls.Certificate, error) {
	ca, err := s.authority(ctx)
	if err != nil {
		return nil, err
	}
	s.routerMu.Lock()
	defer s.routerMu.Unlock()
	if s.router == nil || s.stale(s.router.Leaf, ca) {
		if s.router, err = s.signLeaf(ca, "yoq router", RouterIdentity, nil); err != nil {
			return nil, err
		}
	}
	return s.router, nil
}

// ClientConfig presents [RouterIdentity], and accepts only the certificate
// that the internal authority gave that service. It stays good across
// rotations. The caller may set NextProtos.
func (s *Store) ClientConfig(service Service) *tls.Config {
	return &tls.Config{
		ServerName: service.dnsNames()[0], MinVersion: tls.VersionTLS12,
		GetClientCertificate: func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
			return s.clientLeaf(request.Context(), service)
		},
		// The usual check is by DNS name, against roots that are fixed beforehand.
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection takes its place.
		VerifyConnection:   func(c tls.ConnectionState) error { return s.verify(c.PeerCertificates[0], service) },
	}
}

func (s *Store) verify(leaf *x509.Certificate, service Service) error {
	ca, err := s.authorityOf(context.Background(), service)
	if err != nil {
		return err
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	if _, err := leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: s.now()}); err != nil {
		return fmt.Errorf("its certificate is not a valid one of yoq's: %w", err)
	}
	if len(leaf.URIs) != 1 || leaf.URIs[0].String() != service.Identity() {
		return fmt.Errorf("its certificate is for %s, not %s", leaf.URIs, service.Identity())
	}
	return nil
}
