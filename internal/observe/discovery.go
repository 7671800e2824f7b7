package observe

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"

	"yoq/internal/router"
	"yoq/network"
)

// Discovery is the state of all that brings a client to a service.
type Discovery struct {
	Mode string `json:"mode"`
	// Flags are features that cannot be turned off.
	Flags  map[string]bool `json:"flags"`
	Limits Limits          `json:"limits"`
	// Components says which of the bridge, the monitor and the router are at work.
	Components    map[string]bool `json:"components"`
	HealthChecker HealthChecker   `json:"health_checker"`
	Proxy         Proxy           `json:"l7_proxy"`
	Listener      Listener        `json:"listener"`
	ControlPlane  ControlPlane    `json:"control_plane"`
	// Steering is null while the bridge is not up.
	Steering    *network.Status `json:"steering"`
	Audit       Audit           `json:"audit"`
	Readiness   Readiness       `json:"discovery_readiness"`
	NodeSignals NodeSignals     `json:"node_signals"`
	Events      []Event         `json:"events"`
}

// Limits are those of one bridge.
type Limits struct {
	Services int `json:"max_services"`
	Backends int `json:"max_endpoints_per_service"`
}

// HealthChecker is what the monitor has done to probe containers.
type HealthChecker struct {
	Running  bool   `json:"running"`
	Tracked  int    `json:"tracked_endpoints"`
	InFlight uint64 `json:"in_flight_checks"`
	// Queued and Dropped stay 0: each endpoint has a prober of its own, and so there is no queue.
	Queued    uint64 `json:"queued_checks"`
	Dropped   uint64 `json:"queue_drops_total"`
	Scheduled uint64 `json:"scheduled_total"`
	Completed uint64 `json:"completed_total"`
	Stale     uint64 `json:"stale_results_total"`
}

// Proxy is what the router has done.
type Proxy struct {
	// Enabled says that an app asks for it.
	Enabled  bool `json:"enabled"`
	Running  bool `json:"running"`
	Services int  `json:"configured_services"`
	Routes   int  `json:"routes"`
	Requests
	LoopRejections uint64          `json:"loop_rejections_total"`
	CircuitTrips   uint64          `json:"circuit_trips_total"`
	AllRoutes      []Route         `json:"sample_routes"`
	RouteRequests  []RouteRequests `json:"sample_route_traffic"`
}

// RouteRequests is what a route has sent to one service.
type RouteRequests struct {
	Route   string `json:"route"`
	App     string `json:"app"`
	Service string `json:"service"`
	Role    string `json:"traffic_role"`
	BackendRequests
}

// Listener is the router's for plain HTTP.
type Listener struct {
	Enabled  bool        `json:"enabled"`
	Running  bool        `json:"running"`
	Addr     *netip.Addr `json:"bind_addr"`
	Port     *uint16     `json:"port"`
	Accepted uint64      `json:"accepted_connections_total"`
	Active   int64       `json:"active_connections"`
	Error    *string     `json:"last_error"`
}

// ControlPlane is the router's reading of what is stored.
type ControlPlane struct {
	Running bool   `json:"running"`
	Passes  uint64 `json:"passes_total"`
}

// Audit sums the services' syncs.
type Audit struct {
	Succeeded uint64   `json:"reconciles_succeeded_total"`
	Failed    uint64   `json:"reconciles_failed_total"`
	Degraded  []string `json:"degraded_services"`
}

// Readiness lists what keeps a client from a service.
type Readiness struct {
	Ready    bool     `json:"ready"`
	Blockers []string `json:"blockers"`
}

// NodeSignals says whether the host is a cluster's server.
type NodeSignals struct {
	Cluster bool `json:"cluster"`
}

// Event is the latest of its kind for an endpoint, a service, a route or an alert.
type Event struct {
	At      int64   `json:"at"`
	Kind    string  `json:"kind"`
	App     *string `json:"app"`
	Service string  `json:"service"`
	Detail  string  `json:"detail"`
}

// Discovery takes a look.
func (h Host) Discovery(ctx context.Context) (Discovery, error) {
	s, err := h.survey(ctx)
	if err != nil {
		return Discovery{}, err
	}
	bridge, r := h.Engine.NetworkStatus(), s.monitor.Router
	return Discovery{
		Mode:          "service_discovery",
		Flags:         map[string]bool{"service_registry_v2": true, "service_registry_reconciler": true, "dns_returns_vip": true, "l7_proxy_http": true},
		Limits:        Limits{network.MaxServices, network.MaxBackends},
		Components:    map[string]bool{"bridge": bridge != nil, "monitor": s.monitor.Running, "router": r.Running},
		HealthChecker: s.healthChecker(), Proxy: s.proxy(), Listener: s.listener(), ControlPlane: ControlPlane{r.Running, r.Passes},
		Steering: bridge, Audit: s.audit(), Readiness: s.readiness(), Events: s.events(),
	}, nil
}

func (s survey) healthChecker() HealthChecker {
	var c HealthChecker
	for _, p := range s.monitor.Probes.Services {
		c.Scheduled += p.Begun
		c.Completed += p.Completed
		c.Stale += p.Stale
	}
	for _, p := range s.monitor.Probes.Endpoints {
		c.Tracked += min(p.Runs, 1)
	}
	c.Running = s.monitor.Running
	c.InFlight = c.Scheduled - c.Completed - c.Stale
	return c
}

// routed counts the services that have routes.
func (s survey) routed() (n int) {
	for _, of := range s.services {
		n += min(len(of.spec.Routes), 1)
	}
	return n
}

func (s survey) proxy() Proxy {
	r := s.monitor.Router
	return Proxy{
		Enabled: r.Running || s.routed() > 0, Running: r.Running, Services: s.routed(), Routes: len(r.Routes),
		Requests: newRequests(r.Traffic), LoopRejections: r.LoopRejections, CircuitTrips: r.CircuitTrips, AllRoutes: each(r.Routes, s.route),
		RouteRequests: each(s.legs(), func(l leg) RouteRequests {
			return RouteRequests{l.route.Route.Name, l.route.App, l.route.Service, l.role, newBackendRequests(l.BackendTraffic)}
		}),
	}
}

func (s survey) listener() Listener {
	l := s.monitor.Router.Listener(router.Proxy)
	return Listener{
		Enabled: l.Kind != "" || s.routed() > 0, Running: l.Running, Addr: orNull(l.Addr.Addr()), Port: orNull(l.Addr.Port()),
		Accepted: l.Accepted, Active: l.Active, Error: orNull(l.Error),
	}
}

func (s survey) audit() Audit {
	a := Audit{Degraded: []string{}}
	for _, of := range s.services {
		if of.syncs != nil {
			a.Succeeded += of.syncs.Succeeded
			a.Failed += of.syncs.Failed
		}
		if of.degraded() {
			a.Degraded = append(a.Degraded, of.title)
		}
	}
	return a
}

func (s survey) readiness() Readiness {
	blockers := []string{}
	for _, of := range s.services {
		if of.desired > 0 && of.count(eligible) == 0 {
			blockers = append(blockers, of.title+" has no endpoint that takes traffic")
		}
	}
	if s.routed() > 0 && !s.monitor.Router.Running {
		blockers = append(blockers, "the router is not running")
	}
	for _, l := range s.monitor.Router.Listeners {
		if l.Error != "" {
			blockers = append(blockers, l.Error)
		}
	}
	return Readiness{len(blockers) == 0, blockers}
}

// events are newest first.
func (s survey) events() []Event {
	const most = 100
	events := []Event{}
	for _, of := range s.services {
		note := func(at *int64, kind, format string, args ...any) {
			if at != nil {
				events = append(events, Event{*at, kind, orNull(of.app), of.name, fmt.Sprintf(format, args...)})
			}
		}
		for _, c := range of.endpoints {
			note(unix(c.Started), "endpoint_registered", "%s started", c.Name)
			note(unix(s.monitor.Probes.Endpoints[c.ID].Changed), "health_changed", "%s is %s", c.Name, c.Health.State)
		}
		if of.syncs != nil && of.syncs.Error != "" {
			note(unix(of.syncs.Began), "reconcile_failed", "%s", of.syncs.Error)
		}
		for _, r := range s.monitor.Router.Routes {
			if of.owns(r) {
				note(unix(r.LastFailureAt), "upstream_failed", "route %s: %s", r.Route.Name, r.LastFailure)
			}
		}
		for _, a := range of.alerts {
			note(&a.FiredAt, "alert_fired", "%s", a.Metric)
		}
	}
	slices.SortStableFunc(events, func(a, b Event) int { return cmp.Compare(b.At, a.At) })
	return events[:min(len(events), most)]
}
