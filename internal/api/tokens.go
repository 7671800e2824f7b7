package api

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"yoq/internal/state"
	"yoq/internal/view"
)

const (
	// localActor is a command's name in the audit log.
	localActor = "local"

	tokenBytes = 32
	day        = 24 * time.Hour
	maxTTL     = 36500 * day
)

func newToken() string {
	var random [tokenBytes]byte
	_, _ = rand.Read(random[:]) // It never fails.
	return hex.EncodeToString(random[:])
}

func wellFormed(token string) bool {
	return len(token) == 2*tokenBytes && strings.Trim(token, "0123456789abcdef") == ""
}

// ParseTTL parses a token's lifetime, such as 30d.
func ParseTTL(text string) (time.Duration, error) {
	for suffix, unit := range map[string]time.Duration{"s": time.Second, "m": time.Minute, "h": time.Hour, "d": day} {
		digits, found := strings.CutSuffix(text, suffix)
		if n, err := strconv.ParseInt(digits, 10, 64); found && err == nil && n > 0 && n <= int64(maxTTL/unit) {
			return time.Duration(n) * unit, nil
		}
	}
	return 0, fmt.Errorf("%q is not a lifetime; write a whole number above 0 and s, m, h or d, as in 30d, up to 100 years", text)
}

// CreateToken stores a token's digest, and returns the only copy of the token. With no ttl it never expires.
func CreateToken(ctx context.Context, db *state.DB, name string, scopes []Scope, ttl time.Duration) (string, state.Token, error) {
	stored := state.Token{Name: name, Created: time.Now()}
	switch {
	case !regexp.MustCompile(`^[a-zA-Z0-9][a-zA-Z0-9._-]{0,62}$`).MatchString(name):
		return "", stored, fmt.Errorf("bad token name %q; use up to 63 letters, digits and ._-, beginning with a letter or digit", name)
	case name == tokenFile || name == localActor:
		return "", stored, fmt.Errorf("the name %s has a meaning in the audit log; choose another", name)
	case len(scopes) == 0:
		return "", stored, errors.New("a token needs a scope; add one such as --scope apps:read")
	}
	for _, scope := range scopes {
		if !slices.Contains(stored.Scopes, string(scope)) {
			stored.Scopes = append(stored.Scopes, string(scope))
		}
	}
	if ttl > 0 {
		stored.Expires = stored.Created.Add(ttl)
	}
	token := newToken()
	sum := digestOf(token)
	return token, stored, db.InsertToken(ctx, stored, sum[:])
}

// TokenRequest asks for a token. With no lifetime it never expires.
type TokenRequest struct {
	Name   string  `json:"name"`
	Scopes []Scope `json:"scopes"`
	TTL    int64   `json:"ttl_secs,omitempty"`
}

func (s *Server) listTokens(w http.ResponseWriter, r *http.Request) error {
	tokens, err := s.engine.DB().Tokens(r.Context())
	return replyResult(w, view.Map(tokens, view.NewToken), err)
}

func (s *Server) createToken(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[TokenRequest](r)
	setTarget(r, asked.Name)
	if err != nil {
		return err
	} else if asked.TTL < 0 || asked.TTL > int64(maxTTL/time.Second) {
		return failf(http.StatusBadRequest, "ttl_secs is %d; give up to 100 years, or none", asked.TTL)
	}
	for _, scope := range asked.Scopes {
		if _, err := ParseScope(string(scope)); err != nil {
			return invalid(err)
		}
	}
	token, stored, err := CreateToken(r.Context(), s.engine.DB(), asked.Name, asked.Scopes, time.Duration(asked.TTL)*time.Second)
	return replyResult(w, view.NewSecretToken(stored, token), invalid(err))
}

func (s *Server) revokeToken(w http.ResponseWriter, r *http.Request) error {
	return replyStatus(w, "removed", s.engine.DB().RevokeToken(r.Context(), r.PathValue("name")))
}
