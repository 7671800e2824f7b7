package observe

import (
	"context"
	"net/netip"

	"yoq/internal/engine"
	"yoq/internal/probe"
)

// Service describes an app's service, or an alias that containers share.
type Service struct {
	Name string  `json:"service_name"`
	App  *string `json:"app"`
	// FullName means it whatever other apps there are.
	FullName string      `json:"full_name"`
	Addr     *netip.Addr `json:"vip_address"`
	Policy   string      `json:"lb_policy"`
	// Proxy is the first of Routes.
	Proxy  *Route  `json:"http_proxy"`
	Routes []Route `json:"http_routes"`

	Total    int `json:"total_endpoints"`
	Eligible int `json:"eligible_endpoints"`
	Healthy  int `json:"healthy_endpoints"`
	Draining int `json:"draining_endpoints"`

	// These are of the last time that the keeper put one of its endpoints in force.
	SyncStatus *string `json:"last_reconcile_status"`
	SyncError  *string `json:"last_reconcile_error"`
	SyncBegan  *int64  `json:"last_reconcile_requested_at"`
	Overflow   bool    `json:"overflow"`

	Steering ServiceSteering `json:"steering"`
	Degraded bool            `json:"degraded"`
}

// ServiceSteering says whether a connection to the virtual address would find a backend.
type ServiceSteering struct {
	Ready bool `json:"ready"`
}

func (s survey) describe(of *service) Service {
	d := Service{
		Name: of.name, App: orNull(of.app), FullName: of.title, Addr: of.addr(), Policy: "consistent_hash", Routes: s.routesOf(of),
		Total: len(of.endpoints), Eligible: of.count(eligible), Healthy: of.count(healthy), Draining: of.count(draining), Degraded: of.degraded(),
	}
	d.Steering.Ready = d.Addr != nil && d.Eligible > 0
	if len(d.Routes) > 0 {
		d.Proxy = &d.Routes[0]
	}
	if syncs := of.syncs; syncs != nil && !syncs.Began.IsZero() {
		d.SyncStatus, d.SyncError, d.SyncBegan, d.Overflow = new("succeeded"), orNull(syncs.Error), unix(syncs.Began), syncs.Overflowed
		if syncs.Error != "" {
			d.SyncStatus = new("failed")
		}
	}
	return d
}

// Services describes all: the aliases first, then each app's.
func (h Host) Services(ctx context.Context) ([]Service, error) {
	s, err := h.survey(ctx)
	return each(s.services, s.describe), err
}

func (h Host) surveyOf(ctx context.Context, name string) (s survey, of *service, err error) {
	if s, err = h.survey(ctx); err == nil {
		of, err = find(s.services, name)
	}
	return s, of, err
}

// Service describes one: an alias, SERVICE.APP.yoq, APP/SERVICE, or a name that one app alone has.
func (h Host) Service(ctx context.Context, name string) (Service, error) {
	s, of, err := h.surveyOf(ctx, name)
	if err != nil {
		return Service{}, err
	}
	return s.describe(of), nil
}

// Endpoint is a running container of a service.
type Endpoint struct {
	ID          string `json:"endpoint_id"`
	ContainerID string `json:"container_id"`
	Container   string `json:"container"`
	// Node is null on a host that is in no cluster.
	Node *int        `json:"node_id"`
	Addr *netip.Addr `json:"ip_address"`
	// Port is the first that it publishes. The virtual address balances every port.
	Port *uint16 `json:"port"`
	// Weight is the same for all.
	Weight     int    `json:"weight"`
	AdminState string `json:"admin_state"`
	// Generation counts its runs since it was last started by hand.
	Generation int   `json:"generation"`
	Registered int64 `json:"registered_at"`
	// LastSeen is now: its process has just been found alive.
	LastSeen          int64        `json:"last_seen_at"`
	Health            *probe.State `json:"observed_health"`
	Eligible          bool         `json:"eligible"`
	ReadinessRequired bool         `json:"readiness_required"`
	// LastTransition is null unless this monitor has seen its health change.
	LastTransition *int64 `json:"last_transition_at"`
}

// Endpoints lists those of a service, named as for [Host.Service].
func (h Host) Endpoints(ctx context.Context, name string) ([]Endpoint, error) {
	s, of, err := h.surveyOf(ctx, name)
	if err != nil {
		return nil, err
	}
	return each(of.endpoints, func(c engine.Container) Endpoint {
		e := Endpoint{
			ID: c.ID, ContainerID: c.ID, Container: c.Name, Node: orNull(s.nodes[c.Node]), Addr: orNull(c.Addr), Weight: 1, AdminState: "active",
			Generation: c.Restarts + 1, Registered: c.Started.Unix(), LastSeen: s.at.Unix(),
			Health: orNull(c.Health.State), Eligible: eligible(c), ReadinessRequired: c.Config.Checked(),
			LastTransition: unix(s.monitor.Probes.Endpoints[c.ID].Changed),
		}
		if len(c.Config.Ports) > 0 {
			e.Port = &c.Config.Ports[0].Container
		}
		if draining(c) {
			e.AdminState = "draining"
		}
		return e
	}), nil
}
