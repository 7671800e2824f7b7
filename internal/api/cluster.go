package api

import "net/http"

func (s *Server) clusterStatus(w http.ResponseWriter, _ *http.Request) error {
	return reply(w, map[string]bool{"cluster": false})
}

func (s *Server) needsCluster(http.ResponseWriter, *http.Request) error {
	return failf(http.StatusBadRequest, "not running in cluster mode; `yoq serve` answers for one host")
}

func (s *Server) needsTraining(http.ResponseWriter, *http.Request) error {
	return failf(http.StatusBadRequest, "this version of yoq checks training jobs, but does not run them; make it a worker")
}
