package certs

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"slices"

	"yoq/internal/state"
)

// A Loan lets a cluster's node stand in for the authority, for one service, without having its key. All are PEM.
type Loan struct {
	Authority []byte `json:"authority"`
	// Identity is for the service's containers, and Client for the node's probes or its router.
	Identity []byte `json:"identity,omitempty"`
	Client   []byte `json:"client"`
}

// Lend is for a node that runs a service, routes to it, or both. Only a router may speak as one.
func (s *Store) Lend(ctx context.Context, service Service, runs, routes bool) (loan Loan, err error) {
	if loan.Client, loan.Authority, err = s.Files(ctx, service); err != nil {
		return loan, err
	}
	if runs {
		loan.Identity = loan.Client
	}
	if !routes {
		return loan, nil
	}
	leaf, err := s.routerLeaf(ctx)
	if err != nil {
		return loan, err
	}
	chainPEM, keyPEM, err := encodePair(leaf.Certificate, leaf.PrivateKey)
	loan.Client = slices.Concat(chainPEM, keyPEM)
	return loan, err
}

// Borrow has a loan take the place of this store's own authority for a service.
func (s *Store) Borrow(ctx context.Context, service Service, loan Loan) error {
	row := state.Credential{Kind: state.BorrowedCredential, Name: service.String(), Created: s.now()}
	text, err := json.Marshal(loan)
	if err == nil {
		row.Sealed, err = s.home.Seal(ctx, row.SealName(), text)
	}
	if err != nil {
		return err
	}
	return s.db.PutCredential(ctx, row)
}

// borrowed returns nil if the service has no loan.
func (s *Store) borrowed(ctx context.Context, service Service) (*Loan, error) {
	row, err := s.db.Credential(ctx, state.BorrowedCredential, service.String())
	if errors.Is(err, state.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	text, err := s.home.Unseal(row.SealName(), row.Sealed)
	if err != nil {
		return nil, err
	}
	loan := new(Loan)
	return loan, json.Unmarshal(text, loan)
}

func (s *Store) clientLeaf(ctx context.Context, service Service) (*tls.Certificate, error) {
	loan, err := s.borrowed(ctx, service)
	if err != nil {
		return nil, err
	} else if loan == nil {
		return s.routerLeaf(ctx)
	}
	leaf, err := tls.X509KeyPair(loan.Client, loan.Client)
	return &leaf, err
}

// authorityOf returns the certificate, in PEM, of whoever vouches for a service.
func (s *Store) authorityOf(ctx context.Context, service Service) ([]byte, error) {
	if loan, err := s.borrowed(ctx, service); err != nil {
		return nil, err
	} else if loan != nil {
		return loan.Authority, nil
	}
	ca, err := s.authority(ctx)
	if err != nil {
		return nil, err
	}
	return ca.row.Chain, nil
}
