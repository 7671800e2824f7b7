package observe

import (
	"context"
	"net/netip"
	"slices"

	"yoq/internal/router"
	"yoq/manifest"
)

// Route is one that the router has, and what has come of it.
type Route struct {
	manifest.Route
	// These stand in for the snapshot's forms.
	RewritePrefix *string   `json:"rewrite_prefix"`
	Methods       []string  `json:"match_methods"`
	Backends      []Backend `json:"backend_services"`
	Mirror        *string   `json:"mirror_service"`

	App            string              `json:"app"`
	Service        string              `json:"service"`
	Addr           *netip.Addr         `json:"vip_address"`
	Eligible       int                 `json:"eligible_endpoints"`
	Healthy        int                 `json:"healthy_endpoints"`
	Degraded       bool                `json:"degraded"`
	DegradedReason *string             `json:"degraded_reason"`
	LastFailure    *router.FailureKind `json:"last_failure_kind"`
	LastFailureAt  *int64              `json:"last_failure_at"`

	Requests              Requests          `json:"traffic"`
	BackendRequests       []BackendRequests `json:"backend_traffic"`
	MirrorRequests        Requests          `json:"mirror_traffic"`
	MirrorBackendRequests []BackendRequests `json:"mirror_backend_traffic"`
}

// Backend gets Weight percent of a route's requests.
type Backend struct {
	Service string `json:"service"`
	Weight  int    `json:"weight"`
}

// Requests counts some, and what came of them.
type Requests struct {
	Total        uint64 `json:"requests_total"`
	Successes    uint64 `json:"responses_2xx_total"`
	ClientErrors uint64 `json:"responses_4xx_total"`
	ServerErrors uint64 `json:"responses_5xx_total"`
	Retries      uint64 `json:"retries_total"`
	Failures     uint64 `json:"upstream_failures_total"`
}

// BackendRequests is what a route has sent to one service.
type BackendRequests struct {
	Backend string `json:"backend_service"`
	Requests
}

func newRequests(t router.Traffic) Requests {
	return Requests{t.Requests, t.Responses[1], t.Responses[3], t.Responses[4], t.Retries, t.Failures}
}

func newBackendRequests(b router.BackendTraffic) BackendRequests {
	return BackendRequests{b.Service, newRequests(b.Traffic)}
}

func (s survey) route(r router.RouteReport) Route {
	route := Route{
		Route: r.Route, RewritePrefix: orNull(r.Route.RewritePrefix), Mirror: orNull(r.Route.Mirror),
		Methods:  each(r.Route.Methods, func(m manifest.MethodMatch) string { return m.Method }),
		Backends: each(r.Route.Backends, func(b manifest.Backend) Backend { return Backend(b) }),
		App:      r.App, Service: r.Service, Eligible: r.Eligible, Healthy: r.Healthy,
		Degraded: r.Degraded != "", DegradedReason: orNull(r.Degraded), LastFailure: orNull(r.LastFailure), LastFailureAt: unix(r.LastFailureAt),
		Requests: newRequests(r.Traffic), BackendRequests: each(r.Backends, newBackendRequests), MirrorBackendRequests: []BackendRequests{},
	}
	route.Headers = orEmpty(route.Headers)
	if i := slices.IndexFunc(s.services, func(of *service) bool { return of.owns(r) }); i >= 0 {
		route.Addr = s.services[i].addr()
	}
	if r.Mirror != nil {
		route.MirrorRequests, route.MirrorBackendRequests = newRequests(r.Mirror.Traffic), []BackendRequests{newBackendRequests(*r.Mirror)}
	}
	return route
}

func (s *service) owns(r router.RouteReport) bool { return s.app == r.App && s.name == r.Service }

func (s survey) routesOf(of *service) []Route {
	routes := []Route{}
	for _, r := range s.monitor.Router.Routes {
		if of.owns(r) {
			routes = append(routes, s.route(r))
		}
	}
	return routes
}

// A leg is what a route has sent to one service, as "primary" or "mirror".
type leg struct {
	route router.RouteReport
	role  string
	router.BackendTraffic
}

func (s survey) legs() (legs []leg) {
	for _, r := range s.monitor.Router.Routes {
		for _, b := range r.Backends {
			legs = append(legs, leg{r, "primary", b})
		}
		if r.Mirror != nil {
			legs = append(legs, leg{r, "mirror", *r.Mirror})
		}
	}
	return legs
}

// Routes lists those of a service, named as for [Host.Service], in the order in which they are tried.
func (h Host) Routes(ctx context.Context, name string) ([]Route, error) {
	s, of, err := h.surveyOf(ctx, name)
	if err != nil {
		return nil, err
	}
	return s.routesOf(of), nil
}
