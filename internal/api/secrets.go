package api

import (
	"net/http"

	"yoq/internal/secret"
)

func (s *Server) listSecrets(w http.ResponseWriter, r *http.Request) error {
	names, err := s.engine.SecretNames(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, names)
}

// SecretRequest has a value as text or, if it is none, as Bytes.
type SecretRequest struct {
	Name  string  `json:"name"`
	Value *string `json:"value,omitempty"`
	Bytes []byte  `json:"value_base64,omitzero"`
}

func (s *Server) setSecret(w http.ResponseWriter, r *http.Request) error {
	posted, err := decode[SecretRequest](r)
	if posted.Value == nil && posted.Bytes != nil {
		posted.Value = new(string(posted.Bytes))
	}
	setTarget(r, posted.Name)
	switch {
	case err != nil:
		return err
	case posted.Value == nil:
		return failf(http.StatusBadRequest, `the secret has no value; send {"name": "…", "value": "…"}`)
	case len(*posted.Value) > secret.MaxSize:
		return failf(http.StatusRequestEntityTooLarge, "the value is over the limit of 1 MiB; check that it is the right one")
	}
	return replyStatus(w, "ok", invalid(s.engine.SetSecret(r.Context(), posted.Name, []byte(*posted.Value))))
}

func (s *Server) removeSecret(w http.ResponseWriter, r *http.Request) error {
	return replyStatus(w, "removed", invalid(s.engine.RemoveSecret(r.Context(), r.PathValue("name"))))
}
