// Package certs keeps certificates: those of domains, which the router
// presents, and those that an internal authority issues to services.
//
// All are in the database, so every process sees a change at once, and their
// keys are sealed as secrets are. A certificate and its key change together.
package certs

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"sync"
	"time"

	"yoq/internal/lock"
	"yoq/internal/state"
)

// Home is the state directory that a store is in.
type Home interface {
	DB() *state.DB
	Seal(ctx context.Context, name string, value []byte) ([]byte, error)
	Unseal(name string, sealed []byte) ([]byte, error)
	Locks(kind, name string) (lock.Table, int64)
}

// Store is safe for concurrent use.
type Store struct {
	home Home
	db   *state.DB
	now  func() time.Time

	opened sync.Map // of *pair, by seal name

	routerMu sync.Mutex
	router   *tls.Certificate
}

// New returns a store. It reads nothing yet.
func New(home Home) *Store { return &Store{home: home, db: home.DB(), now: time.Now} }

// A pair is a credential that has been unsealed and parsed.
type pair struct {
	tls.Certificate
	row    state.Credential
	keyPEM []byte
}

// load reads the row each time, but opens it only when it has changed.
func (s *Store) load(ctx context.Context, kind state.CredentialKind, name string) (*pair, error) {
	row, err := s.db.Credential(ctx, kind, name)
	if errors.Is(err, state.ErrNotFound) {
		s.opened.Delete(state.Credential{Kind: kind, Name: name}.SealName())
	}
	if err != nil {
		return nil, err
	}
	if p := s.cached(kind, name); p != nil && p.row.Created.Equal(row.Created) {
		return p, nil
	}
	p := &pair{row: row}
	if p.keyPEM, err = s.home.Unseal(row.SealName(), row.Sealed); err != nil {
		return nil, err
	}
	if p.Certificate, err = tls.X509KeyPair(row.Chain, p.keyPEM); err != nil {
		return nil, fmt.Errorf("stored certificate %s: %w", row.SealName(), err)
	}
	s.opened.Store(row.SealName(), p)
	return p, nil
}

func (s *Store) cached(kind state.CredentialKind, name string) *pair {
	found, _ := s.opened.Load(state.Credential{Kind: kind, Name: name}.SealName())
	p, _ := found.(*pair)
	return p
}

// put fills in a row and stores it, so that it would outlast a power cut.
func (s *Store) put(ctx context.Context, row state.Credential, chain [][]byte, key crypto.PrivateKey) error {
	chainPEM, keyPEM, err := encodePair(chain, key)
	if err != nil {
		return err
	}
	row.Chain, row.Created = chainPEM, s.now()
	if row.Sealed, err = s.home.Seal(ctx, row.SealName(), keyPEM); err != nil {
		return err
	}
	return s.db.PutCredential(ctx, row)
}

func encodePair(chain [][]byte, key crypto.PrivateKey) (chainPEM, keyPEM []byte, err error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, nil, err
	}
	for _, cert := range chain {
		chainPEM = append(chainPEM, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})...)
	}
	return chainPEM, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

// leafOf needs no key.
func leafOf(row state.Credential) (*x509.Certificate, error) {
	block, _ := pem.Decode(row.Chain)
	if block == nil {
		return nil, fmt.Errorf("stored certificate %s is damaged", row.SealName())
	}
	return x509.ParseCertificate(block.Bytes)
}

// alone runs work while no other process makes a key that must be made only once.
func (s *Store) alone(work func() error) error {
	table, n := s.home.Locks("credentials", "")
	held, err := table.Take(n)
	if err != nil {
		return err
	}
	defer held.Close()
	return work()
}
