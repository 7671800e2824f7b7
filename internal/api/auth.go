package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"yoq/internal/state"
)

// A digest is all that the server keeps of a token. Tokens are 256 random bits, so a fast hash is enough.
type digest [sha256.Size]byte

func digestOf(token string) digest { return sha256.Sum256([]byte(token)) }

func (d digest) equal(other digest) bool { return subtle.ConstantTimeCompare(d[:], other[:]) == 1 }

// agentActor is the name in the logs of a holder of the join token. No stored token can have it.
const agentActor = "join token"

// A caller is the holder of a valid token.
type caller struct {
	name   string
	scopes []Scope
}

func (c caller) may(needed Scope) bool {
	return slices.ContainsFunc(c.scopes, func(s Scope) bool { return s.grants(needed) })
}

func unauthorized(reason string) error {
	return failf(http.StatusUnauthorized, "unauthorized: %s", reason).with("WWW-Authenticate", `Bearer realm="yoq"`)
}

// credential returns the token that a request presents.
func credential(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}

func (s *Server) storedToken(ctx context.Context, sum digest) (state.Token, error) {
	if s.cluster == nil {
		return s.engine.DB().TokenByDigest(ctx, sum[:])
	} else if token, found := s.cluster.Tokens()[sum]; found {
		return token, nil
	}
	return state.Token{}, state.ErrNotFound
}

// authenticate compares only digests, so the time that it takes tells nothing
// of a token. It reads the database each time: a revocation holds at once.
func (s *Server) authenticate(r *http.Request) (caller, error) {
	token := credential(r)
	sum := digestOf(token)
	switch {
	case sum.equal(s.fullToken):
		return caller{tokenFile, []Scope{everything}}, nil
	case sum.equal(digestOf(s.linkToken)):
		return linkCaller(), nil
	case s.cluster != nil && sum.equal(digestOf(s.cluster.JoinToken)):
		return caller{name: agentActor}, nil
	case !wellFormed(token):
		return caller{}, unauthorized(`send "Authorization: Bearer TOKEN", with the 64 hex digits from api_token or ` + "`yoq token create`")
	}
	stored, err := s.storedToken(r.Context(), sum)
	if errors.Is(err, state.ErrNotFound) {
		return caller{}, unauthorized("no such token")
	} else if err != nil {
		return caller{}, err
	}
	if status := stored.Status(time.Now()); status != state.TokenActive {
		return caller{}, unauthorized("the token is " + string(status) + "; `yoq token create` makes another")
	}
	c := caller{name: stored.Name}
	for _, scope := range stored.Scopes {
		c.scopes = append(c.scopes, Scope(scope))
	}
	return c, nil
}
