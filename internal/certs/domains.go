package certs

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"yoq/internal/container"
	"yoq/internal/state"
)

// ParseDomain returns a host name, or a wildcard such as *.example.com, as it is stored.
func ParseDomain(text string) (string, error) {
	domain := strings.ToLower(strings.TrimSuffix(text, "."))
	if _, err := netip.ParseAddr(domain); err == nil {
		return "", fmt.Errorf("%s is an address, and clients ask for certificates by name; give a domain", text)
	}
	if _, err := container.ParseServiceName(strings.TrimPrefix(domain, "*.")); err != nil {
		return "", fmt.Errorf("%.80q is not a domain; write one like example.com or *.example.com, in ASCII", text)
	}
	return domain, nil
}

// ParsePair reads a chain, leaf first, and its key. One text may hold both.
func ParsePair(chainPEM, keyPEM string) (tls.Certificate, error) {
	switch {
	case !strings.Contains(chainPEM, "-----BEGIN CERTIFICATE-----"):
		return tls.Certificate{}, errors.New("the certificate's file has no PEM certificate; check that it is the right one, or convert it with `openssl x509`")
	case strings.Contains(keyPEM, "BEGIN ENCRYPTED PRIVATE KEY") || strings.Contains(keyPEM, "Proc-Type: 4,ENCRYPTED"):
		return tls.Certificate{}, errors.New("the key has a passphrase; take it off with `openssl pkey`, and yoq will store the key encrypted")
	case !strings.Contains(keyPEM, "PRIVATE KEY-----"):
		return tls.Certificate{}, errors.New("the key's file has no PEM private key; check that it is the right one, or convert it with `openssl pkey`")
	}
	pair, err := tls.X509KeyPair([]byte(chainPEM), []byte(keyPEM))
	if err != nil {
		return pair, fmt.Errorf("%s; give the key of the file's first certificate, which must be the domain's own", strings.TrimPrefix(err.Error(), "tls: "))
	}
	// The decoder passes over a damaged block, and only some clients would miss it.
	if n := strings.Count(chainPEM, "-----BEGIN CERTIFICATE-----"); n != len(pair.Certificate) {
		return pair, fmt.Errorf("only %d of the chain's %d certificates can be read; fetch the file again", len(pair.Certificate), n)
	}
	for i, der := range pair.Certificate[1:] {
		if _, err := x509.ParseCertificate(der); err != nil {
			return pair, fmt.Errorf("certificate %d of the chain: %w; fetch the file again", i+2, err)
		}
	}
	return pair, nil
}

func (s *Store) checkLeaf(domain string, leaf *x509.Certificate) error {
	covers := slices.ContainsFunc(leaf.DNSNames, func(name string) bool { return strings.EqualFold(name, domain) }) ||
		!strings.HasPrefix(domain, "*") && leaf.VerifyHostname(domain) == nil
	serves := len(leaf.ExtKeyUsage) == 0 || slices.Contains(leaf.ExtKeyUsage, x509.ExtKeyUsageServerAuth) ||
		slices.Contains(leaf.ExtKeyUsage, x509.ExtKeyUsageAny)
	switch {
	case len(leaf.DNSNames) == 0:
		return fmt.Errorf("the certificate has no DNS names, and clients ignore a common name; make one with subjectAltName=DNS:%s", domain)
	case !covers:
		return fmt.Errorf("the certificate is for %.200q, not %s; give the right one", strings.Join(leaf.DNSNames, ", "), domain)
	case !serves:
		return errors.New("the certificate is not for servers; get one with the serverAuth usage")
	case s.now().After(leaf.NotAfter):
		return fmt.Errorf("the certificate expired on %s; get a new one", leaf.NotAfter.Format(time.DateOnly))
	case s.now().Add(backdating).Before(leaf.NotBefore):
		return fmt.Errorf("the certificate is not valid until %s; install it then, or check the clock", leaf.NotBefore.Format(time.RFC3339))
	}
	return nil
}

// Install stores a domain's certificate, if clients could accept it for that
// domain now. The issuer is its ACME directory, if it has one.
func (s *Store) Install(ctx context.Context, domain string, cert tls.Certificate, issuer string) error {
	leaf, err := x509.ParseCertificate(cert.Certificate[0])
	if err != nil {
		return err
	}
	if key, ok := cert.PrivateKey.(crypto.Signer); !ok || !sameKey(key.Public(), leaf.PublicKey) {
		return errors.New("the certificate is for another key")
	}
	if err := s.checkLeaf(domain, leaf); err != nil {
		return err
	}
	return s.put(ctx, state.Credential{Kind: state.DomainCredential, Name: domain, Issuer: issuer}, cert.Certificate, cert.PrivateKey)
}

func sameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}

// Domain describes a stored certificate.
type Domain struct {
	Name, Issuer                 string
	Created, NotBefore, NotAfter time.Time
}

// Domains lists the domains' certificates by name. It needs no key.
func (s *Store) Domains(ctx context.Context) ([]Domain, error) {
	rows, err := s.db.Credentials(ctx, state.DomainCredential)
	if err != nil {
		return nil, err
	}
	domains := make([]Domain, len(rows))
	for i, row := range rows {
		leaf, err := leafOf(row)
		if err != nil {
			return nil, err
		}
		domains[i] = Domain{row.Name, row.Issuer, row.Created, leaf.NotBefore, leaf.NotAfter}
	}
	return domains, nil
}

// AccountKey returns the key of our account at an ACME directory, and makes it on first use.
func (s *Store) AccountKey(ctx context.Context, directory string) (crypto.Signer, error) {
	var row state.Credential
	err := s.alone(func() (err error) {
		if row, err = s.db.Credential(ctx, state.AccountCredential, directory); !errors.Is(err, state.ErrNotFound) {
			return err
		}
		key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
		if err == nil {
			err = s.put(ctx, state.Credential{Kind: state.AccountCredential, Name: directory}, nil, key)
		}
		if err == nil {
			row, err = s.db.Credential(ctx, state.AccountCredential, directory)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	text, err := s.home.Unseal(row.SealName(), row.Sealed)
	if err != nil {
		return nil, err
	}
	if block, _ := pem.Decode(text); block != nil {
		key, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if signer, ok := key.(crypto.Signer); ok {
			return signer, nil
		}
	}
	return nil, fmt.Errorf("the account's key for %s is damaged; `yoq cert reset` starts afresh", directory)
}

// Export returns a domain's chain and key as one PEM text.
func (s *Store) Export(ctx context.Context, domain string) ([]byte, error) {
	p, err := s.load(ctx, state.DomainCredential, domain)
	if err != nil {
		return nil, err
	}
	return slices.Concat(p.row.Chain, p.keyPEM), nil
}
