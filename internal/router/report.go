package router

import (
	"net/netip"
	"time"

	"yoq/manifest"
)

// Report is what a router is doing, and has counted since it started.
type Report struct {
	// Running is set while an app has routes or tls.
	Running bool `json:"running"`
	// Passes counts the times that it has read what is stored.
	Passes    uint64           `json:"passes"`
	Listeners []ListenerReport `json:"listeners"`

	// Requests counts all that came in, matched or not, and Responses what
	// clients were told. The rest of Traffic leaves mirrors out too.
	Traffic
	FailuresByKind map[FailureKind]uint64 `json:"failures_by_kind"`
	LoopRejections uint64                 `json:"loop_rejections"`
	CircuitTrips   uint64                 `json:"circuit_trips"`
	// Circuits counts replicas by the state of their breakers.
	Circuits map[CircuitState]int `json:"circuits"`

	// Routes are in the order in which they are tried.
	Routes   []RouteReport   `json:"routes"`
	Services []ServiceReport `json:"services"`
}

// Listener describes one listener. It is the zero value if no app needs that.
func (r Report) Listener(kind ListenerKind) ListenerReport {
	for _, l := range r.Listeners {
		if l.Kind == kind {
			return l
		}
	}
	return ListenerReport{}
}

// ListenerKind says what an address is for.
type ListenerKind string

// The kinds: plain HTTP for every route, TLS for each tls.domain, and plain
// HTTP for ACME's challenges and the redirect to TLS.
const (
	Proxy    ListenerKind = "proxy"
	HTTPS    ListenerKind = "https"
	Redirect ListenerKind = "http"
)

// ListenerReport describes an address that an app needs.
type ListenerReport struct {
	Kind    ListenerKind   `json:"kind"`
	Addr    netip.AddrPort `json:"address"`
	Running bool           `json:"running"`
	// Error says why it is not running, and what to do about that.
	Error    string `json:"error,omitempty"`
	Accepted uint64 `json:"accepted"`
	Active   int64  `json:"active"`
}

// Traffic counts requests. For a backend, each try is a request.
type Traffic struct {
	Requests uint64 `json:"requests"`
	// Responses is by class, from 1xx at index 0 to 5xx.
	Responses [5]uint64 `json:"responses"`
	Retries   uint64    `json:"retries"`
	// Failures counts the tries that got no whole response.
	Failures uint64 `json:"failures"`
}

// FailureKind says where a try went wrong.
type FailureKind string

// The kinds. Having no replica to try is [OtherFailure].
const (
	ConnectFailure FailureKind = "connect"
	SendFailure    FailureKind = "send"
	ReceiveFailure FailureKind = "receive"
	OtherFailure   FailureKind = "other"
)

// CircuitState is that of a replica's breaker.
type CircuitState string

// An open breaker lets no request through, and a half-open one a single trial.
const (
	CircuitClosed   CircuitState = "closed"
	CircuitOpen     CircuitState = "open"
	CircuitHalfOpen CircuitState = "half_open"
)

// RouteReport describes a route of Service.
type RouteReport struct {
	App     string         `json:"app"`
	Service string         `json:"service"`
	Route   manifest.Route `json:"route"`
	// These count its backends' replicas. An eligible one gets requests.
	Eligible int `json:"eligible"`
	Healthy  int `json:"healthy"`
	// Degraded says why some of its requests cannot be served, if so.
	Degraded string `json:"degraded,omitempty"`
	// Shadowed is set if that is because an earlier route matches the same requests.
	Shadowed      bool        `json:"shadowed,omitempty"`
	LastFailure   FailureKind `json:"last_failure,omitempty"`
	LastFailureAt time.Time   `json:"last_failure_at,omitzero"`

	// Traffic counts clients' requests, and what they were told.
	Traffic  Traffic          `json:"traffic"`
	Backends []BackendTraffic `json:"backends"`
	// Mirror is nil if the route has none.
	Mirror *BackendTraffic `json:"mirror,omitempty"`
}

// BackendTraffic is what a route has sent to one service.
type BackendTraffic struct {
	Service string `json:"service"`
	Traffic
}

// ServiceReport is how a service has answered, over all routes that lead to it.
type ServiceReport struct {
	App     string `json:"app"`
	Service string `json:"service"`
	// Errors counts those of the Requests that got a 5xx or no response.
	Requests uint64 `json:"requests"`
	Errors   uint64 `json:"errors"`
	// Latency is the time until a response began, or the try was given up.
	Latency Histogram `json:"latency"`
}
