package certs

import (
	"context"
	"errors"
	"slices"
	"strings"

	"yoq/internal/state"
)

// Leaf describes a service's certificate. Times are Unix seconds.
type Leaf struct {
	Service  Service `json:"-"`
	Source   string  `json:"source"`
	Subject  string  `json:"subject"`
	Identity string  `json:"identity"`
	Created  int64   `json:"created_at"`
	NotAfter int64   `json:"not_after"`
	// RotationFailures counts all that there have been, and Failure is the cause if the last attempt was one.
	RotationFailures int    `json:"rotation_failures"`
	Failure          string `json:"error,omitempty"`
}

// Leaves describes every service's certificate. It needs no key.
func (s *Store) Leaves(ctx context.Context) ([]Leaf, error) {
	rows, err := s.db.Credentials(ctx, state.ServiceCredential)
	if err != nil {
		return nil, err
	}
	leaves := make([]Leaf, len(rows))
	for i, row := range rows {
		cert, err := leafOf(row)
		if err != nil {
			return nil, err
		}
		app, name, _ := strings.Cut(row.Name, "/")
		service := Service{app, name}
		leaves[i] = Leaf{service, "internal", cert.Subject.String(), service.Identity(), row.Created.Unix(), cert.NotAfter.Unix(), row.Failures, row.Failure}
	}
	return leaves, nil
}

// Due reports whether a service has no certificate, or one that is to be replaced.
func (s *Store) Due(ctx context.Context, service Service) (bool, error) {
	if loan, err := s.borrowed(ctx, service); err != nil || loan != nil {
		return false, err
	}
	ca, err := s.authority(ctx)
	if err != nil {
		return false, err
	}
	p, err := s.load(ctx, state.ServiceCredential, service.String())
	if errors.Is(err, state.ErrNotFound) {
		return true, nil
	}
	return err == nil && s.stale(p.Leaf, ca), err
}

// Issue gives a service a new key and certificate. With force unset, it does so only if one is [Store.Due].
func (s *Store) Issue(ctx context.Context, service Service, force bool) error {
	if loan, err := s.borrowed(ctx, service); err != nil || loan != nil {
		return err
	}
	ca, err := s.authority(ctx)
	if err != nil {
		return err
	}
	return s.alone(func() error {
		if due, err := s.Due(ctx, service); !force && !due {
			return err
		}
		names := service.dnsNames()
		leaf, err := s.signLeaf(ca, names[0], service.Identity(), names)
		if err != nil {
			return err
		}
		return s.put(ctx, state.Credential{Kind: state.ServiceCredential, Name: service.String()}, leaf.Certificate, leaf.PrivateKey)
	})
}

// Files returns a service's certificate and key as one PEM text, so that they
// can be replaced together, and the authority's certificate.
func (s *Store) Files(ctx context.Context, service Service) (identity, authority []byte, err error) {
	if loan, err := s.borrowed(ctx, service); err != nil {
		return nil, nil, err
	} else if loan != nil {
		return loan.Identity, loan.Authority, nil
	}
	ca, err := s.authority(ctx)
	if err != nil {
		return nil, nil, err
	}
	p, err := s.load(ctx, state.ServiceCredential, service.String())
	if err != nil {
		return nil, nil, err
	}
	return slices.Concat(p.row.Chain, p.keyPEM), ca.row.Chain, nil
}
