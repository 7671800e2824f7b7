package api

import (
	"context"
	"net/http"

	"yoq/internal/certs"
	"yoq/internal/certs/issuer"
	"yoq/internal/engine"
)

func (s *Server) listCertificates(w http.ResponseWriter, r *http.Request) error {
	list, err := issuer.New(s.engine).List(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, list)
}

// CertificateRequest has a chain, leaf first, and its key.
type CertificateRequest struct {
	Domain string `json:"domain"`
	Chain  string `json:"cert_pem"`
	Key    string `json:"key_pem"`
}

// Install stores the certificate.
func (c CertificateRequest) Install(ctx context.Context, e *engine.Engine) error {
	domain, err := certs.ParseDomain(c.Domain)
	if err != nil {
		return err
	}
	pair, err := certs.ParsePair(c.Chain, c.Key)
	if err != nil {
		return err
	}
	return issuer.New(e).Install(ctx, domain, pair)
}

func (s *Server) installCertificate(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[CertificateRequest](r)
	setTarget(r, asked.Domain)
	if err != nil {
		return err
	}
	return replyStatus(w, "ok", invalid(asked.Install(r.Context(), s.engine)))
}

func (s *Server) removeCertificate(w http.ResponseWriter, r *http.Request) error {
	defer s.engine.Announce()
	return replyStatus(w, "removed", invalid(issuer.New(s.engine).Remove(r.Context(), r.PathValue("domain"))))
}
