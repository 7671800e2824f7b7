package api

import (
	"net/http"
	"time"

	"yoq/internal/view"
)

// TokenRequest asks for a token. With no lifetime it never expires.
type TokenRequest struct {
	Name   string  `json:"name"`
	Scopes []Scope `json:"scopes"`
	TTL    int64   `json:"ttl_secs,omitempty"`
}

func (s *Server) listTokens(w http.ResponseWriter, r *http.Request) error {
	tokens, err := s.engine.DB().Tokens(r.Context())
	return replyWith(view.Map(tokens, view.NewToken), err)(w)
}

func (s *Server) createToken(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[TokenRequest](r)
	if setTarget(r, asked.Name); err != nil {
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
	return replyWith(view.NewSecretToken(stored, token), invalid(err))(w)
}

func (s *Server) revokeToken(w http.ResponseWriter, r *http.Request) error {
	return replyStatus(w, "removed", RevokeToken(r.Context(), s.engine.DB(), r.PathValue("name")))
}
