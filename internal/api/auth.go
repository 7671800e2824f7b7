package api

import (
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

// authenticate compares only digests, so the time that it takes tells nothing
// of a token. It reads the database each time: a revocation holds at once.
func (s *Server) authenticate(r *http.Request) (caller, error) {
	token := credential(r)
	sum, link := digestOf(token), digestOf(s.linkToken)
	switch {
	case subtle.ConstantTimeCompare(sum[:], s.fullToken[:]) == 1:
		return caller{tokenFile, []Scope{everything}}, nil
	case subtle.ConstantTimeCompare(sum[:], link[:]) == 1:
		return linkCaller(), nil
	case !wellFormed(token):
		return caller{}, unauthorized(`send "Authorization: Bearer TOKEN", with the 64 hex digits from api_token or ` + "`yoq token create`")
	}
	stored, err := s.engine.DB().TokenByDigest(r.Context(), sum[:])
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
