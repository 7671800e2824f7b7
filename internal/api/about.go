package api

import (
	_ "embed"
	"io"
	"net/http"
)

//go:embed openapi.yaml
var openAPI string

func (s *Server) health(w http.ResponseWriter, _ *http.Request) error {
	return replyStatus(w, "ok", nil)
}

func (s *Server) getVersion(w http.ResponseWriter, _ *http.Request) error {
	return reply(w, Version{s.version, s.cluster != nil})
}

// Version tells a client what it is talking to.
type Version struct {
	Version string `json:"version"`
	Cluster bool   `json:"cluster,omitempty"`
}

func (s *Server) openAPI(w http.ResponseWriter, _ *http.Request) error {
	w.Header().Set("Content-Type", "application/yaml")
	_, err := io.WriteString(w, openAPI)
	return err
}
