package api

import (
	"errors"
	"net/http"

	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
	"yoq/internal/observe"
	"yoq/internal/view"
)

func (s *Server) host() observe.Host {
	host := observe.Host{Engine: s.engine, Apps: s.apps}
	if s.leader != nil {
		host.Gather = s.leader.Metrics
	}
	return host
}

// replyWith answers with what a call has returned.
func replyWith[T any](document T, err error) func(http.ResponseWriter) error {
	return func(w http.ResponseWriter) error {
		if errors.As(err, new(observe.AmbiguousError)) {
			return invalid(err)
		} else if err != nil {
			return err
		}
		return reply(w, document)
	}
}

func (s *Server) getStatus(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	all, err := queryBool(r, "all")
	if err != nil {
		return err
	}
	switch mode := query.Get("mode"); mode {
	case "":
		return replyWith(s.host().Statuses(r.Context(), all))(w)
	case "containers":
		statuses, err := s.apps.Statuses(r.Context(), query["app"], all)
		return replyWith(view.NewStatuses(statuses, true), err)(w)
	case "service_discovery", "service_rollout":
		return replyWith(s.host().Discovery(r.Context()))(w)
	default:
		return failf(http.StatusBadRequest, "mode is %q; give containers or service_discovery, or none", clip(mode))
	}
}

func (s *Server) getMaps(w http.ResponseWriter, _ *http.Request) error {
	return replyWith(s.host().Maps())(w)
}

func (s *Server) getMetrics(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	service, mode := clip(query.Get("service")), query.Get("mode")
	switch format := query.Get("format"); {
	case format == "prometheus" && service+mode != "":
		return failf(http.StatusBadRequest, "format=prometheus gives every series; drop service and mode, and select by label")
	case format == "prometheus":
		return s.getPrometheus(w, r)
	case format != "" && format != "json":
		return failf(http.StatusBadRequest, "format is %q; give json or prometheus", clip(format))
	}
	switch mode {
	case "":
		return replyWith(s.host().Traffic(service))(w)
	case "pairs":
		return replyWith(s.host().Pairs(r.Context(), service))(w)
	case "drops":
		return replyWith(s.host().Drops(r.Context(), service))(w)
	case "storage_io":
		return replyWith(s.host().BlockIO(r.Context(), service))(w)
	case "gpu":
		readings, err := nvidia.Host().Readings()
		return replyWith(map[string][]gpu.Reading{"gpu_metrics": readings}, err)(w)
	default:
		return failf(http.StatusBadRequest, "mode is %q; give pairs, drops, storage_io or gpu, or none", clip(mode))
	}
}

func (s *Server) getPrometheus(w http.ResponseWriter, r *http.Request) error {
	text, err := s.host().Prometheus(r.Context())
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", observe.PrometheusType)
	_, err = w.Write(text)
	return err
}

func (s *Server) listServices(w http.ResponseWriter, r *http.Request) error {
	return replyWith(s.host().Services(r.Context()))(w)
}

func (s *Server) getService(w http.ResponseWriter, r *http.Request) error {
	return replyWith(s.host().Service(r.Context(), r.PathValue("name")))(w)
}

func (s *Server) listEndpoints(w http.ResponseWriter, r *http.Request) error {
	return replyWith(s.host().Endpoints(r.Context(), r.PathValue("name")))(w)
}

func (s *Server) listRoutes(w http.ResponseWriter, r *http.Request) error {
	return replyWith(s.host().Routes(r.Context(), r.PathValue("name")))(w)
}
