package api

import "net/http"

func (s *Server) clusterStatus(w http.ResponseWriter, _ *http.Request) error {
	return reply(w, map[string]bool{"cluster": false})
}
