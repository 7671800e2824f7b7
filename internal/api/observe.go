package api

import (
	"net/http"

	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
	"yoq/internal/observe"
	"yoq/internal/view"
)

func (s *Server) host() observe.Host {
	host := observe.Host{Engine: s.engine, Apps: s.apps}
	if s.leader != nil {
		host.Cluster = &observe.Cluster{Metrics: s.leader.Metrics, Numbers: s.nodeNumbers, Report: s.hostApps.Report}
	}
	return host
}

func (s *Server) nodeNumbers() (map[string]int, error) {
	agents, err := s.leader.Agents(true)
	numbers := map[string]int{}
	for _, a := range agents {
		numbers[a.ID] = a.Number
	}
	return numbers, err
}

func (s *Server) getStatus(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	all, err := queryBool(r, "all")
	if err != nil {
		return err
	}
	switch mode := query.Get("mode"); mode {
	case "":
		statuses, err := s.host().Statuses(r.Context(), all)
		return replyResult(w, statuses, err)
	case "containers":
		statuses, err := s.apps.Statuses(r.Context(), query["app"], all)
		return replyResult(w, view.NewStatuses(statuses, true), err)
	case "service_discovery", "service_rollout":
		discovery, err := s.host().Discovery(r.Context())
		discovery.NodeSignals.Cluster = s.cluster != nil
		return replyResult(w, discovery, err)
	default:
		return failf(http.StatusBadRequest, "mode is %q; give containers or service_discovery, or none", clip(mode))
	}
}

func (s *Server) getMaps(w http.ResponseWriter, _ *http.Request) error {
	bpfMaps, err := s.host().Maps()
	return replyResult(w, bpfMaps, err)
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
		traffic, err := s.host().Traffic(service)
		return replyResult(w, traffic, err)
	case "pairs":
		pairs, err := s.host().Pairs(r.Context(), service)
		return replyResult(w, pairs, err)
	case "drops":
		drops, err := s.host().Drops(r.Context(), service)
		return replyResult(w, drops, err)
	case "storage_io":
		rows, err := s.host().BlockIO(r.Context(), service)
		return replyResult(w, rows, err)
	case "gpu":
		readings, err := nvidia.Host().Readings()
		return replyResult(w, map[string][]gpu.Reading{"gpu_metrics": readings}, err)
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
	services, err := s.host().Services(r.Context())
	return replyResult(w, services, err)
}

func (s *Server) getService(w http.ResponseWriter, r *http.Request) error {
	service, err := s.host().Service(r.Context(), r.PathValue("name"))
	return replyResult(w, service, err)
}

func (s *Server) listEndpoints(w http.ResponseWriter, r *http.Request) error {
	endpoints, err := s.host().Endpoints(r.Context(), r.PathValue("name"))
	return replyResult(w, endpoints, err)
}

func (s *Server) listRoutes(w http.ResponseWriter, r *http.Request) error {
	routes, err := s.host().Routes(r.Context(), r.PathValue("name"))
	return replyResult(w, routes, err)
}
