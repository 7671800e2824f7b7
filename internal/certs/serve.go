package certs

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"yoq/internal/state"
)

// busyAfter is how long a handshake waits for the database before it takes what the last one did.
const busyAfter = 50 * time.Millisecond

// GetCertificate is for [tls.Config]. It follows changes by any process.
func (s *Store) GetCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	return s.Lookup(hello.Context(), hello.ServerName)
}

// Lookup returns the certificate for a host: its own or, if that is missing or
// has expired, the wildcard's above it. With neither, the error is [state.ErrNotFound].
func (s *Store) Lookup(ctx context.Context, host string) (*tls.Certificate, error) {
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	_, parent, _ := strings.Cut(host, ".")
	names := []string{host, "*." + parent}
	for _, name := range names {
		if last := s.cached(state.DomainCredential, name); last != nil {
			ctx, cancel := context.WithTimeout(ctx, busyAfter)
			defer cancel()
			cert, err := s.firstOf(ctx, names)
			if err != nil && ctx.Err() != nil {
				return &last.Certificate, nil
			}
			return cert, err
		}
	}
	return s.firstOf(ctx, names)
}

func (s *Store) firstOf(ctx context.Context, names []string) (*tls.Certificate, error) {
	var expired *tls.Certificate
	for _, name := range names {
		switch p, err := s.load(ctx, state.DomainCredential, name); {
		case errors.Is(err, state.ErrNotFound):
		case err != nil:
			return nil, err
		case s.now().Before(p.Leaf.NotAfter):
			return &p.Certificate, nil
		case expired == nil:
			expired = &p.Certificate
		}
	}
	if expired == nil {
		return nil, fmt.Errorf("certificate for %.253q %w; `yoq cert install` or `yoq cert provision` adds one", names[0], state.ErrNotFound)
	}
	return expired, nil
}

// ChallengePath precedes the token of an HTTP-01 challenge.
const ChallengePath = "/.well-known/acme-challenge/"

// ServeChallenge answers a request if it is for an HTTP-01 challenge that any
// process has under way, and reports whether it did. Others are left for the routes.
func (s *Store) ServeChallenge(w http.ResponseWriter, r *http.Request) bool {
	token, found := strings.CutPrefix(r.URL.Path, ChallengePath)
	if !found {
		return false
	}
	answer, err := s.db.Challenge(r.Context(), token)
	if err != nil {
		return false
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	_, _ = io.WriteString(w, answer)
	return true
}
