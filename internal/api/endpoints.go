package api

import (
	"errors"
	"net/http"
	"slices"

	"yoq/internal/observe"
)

// alone keeps a handler from a cluster's server, whose services' endpoints are on other hosts.
func (s *Server) alone(h handler) handler {
	if s.cluster == nil {
		return h
	}
	return func(http.ResponseWriter, *http.Request) error {
		return failf(http.StatusBadRequest, "a cluster's endpoints follow its replicas; use `yoq drain` or `yoq service` with --server")
	}
}

// endpointOf finds the container that a path names, by id or name, within its service.
func (s *Server) endpointOf(r *http.Request) (service, id string, _ error) {
	of, err := s.host().Service(r.Context(), r.PathValue("name"))
	if err != nil {
		return "", "", invalid(err)
	}
	endpoints, err := s.host().Endpoints(r.Context(), of.FullName)
	if err != nil {
		return "", "", err
	}
	ref := r.PathValue("id")
	i := slices.IndexFunc(endpoints, func(e observe.Endpoint) bool { return e.ID == ref || e.Container == ref })
	if i < 0 {
		return "", "", failf(http.StatusNotFound, "service %s has no endpoint %q; GET its endpoints for a list", of.Name, clip(ref))
	}
	return of.FullName, endpoints[i].ID, nil
}

func (s *Server) drainEndpoint(w http.ResponseWriter, r *http.Request) error {
	_, id, err := s.endpointOf(r)
	if err != nil {
		return err
	}
	return replyStatus(w, "draining", invalid(s.engine.Drain(r.Context(), id, true)))
}

func (s *Server) removeEndpoint(w http.ResponseWriter, r *http.Request) error {
	service, id, err := s.endpointOf(r)
	if err != nil {
		return err
	}
	return replyStatus(w, "removed", invalid(s.engine.Withdraw(r.Context(), id, service)))
}

// reconcileService answers "queued", though on one host it is done by then.
func (s *Server) reconcileService(w http.ResponseWriter, r *http.Request) error {
	endpoints, err := s.host().Endpoints(r.Context(), r.PathValue("name"))
	if err != nil {
		return invalid(err)
	}
	for _, e := range endpoints {
		err = errors.Join(err, s.engine.Resync(r.Context(), e.ID))
	}
	return replyStatus(w, "queued", err)
}
