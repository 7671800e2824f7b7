package api

import (
	"net/http"

	"yoq/internal/certs/issuer"
)

func (s *Server) listCertificates(w http.ResponseWriter, r *http.Request) error {
	list, err := issuer.New(s.engine).List(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, list)
}

func (s *Server) removeCertificate(w http.ResponseWriter, r *http.Request) error {
	defer s.engine.Announce()
	return replyStatus(w, "removed", invalid(issuer.New(s.engine).Remove(r.Context(), r.PathValue("domain"))))
}
