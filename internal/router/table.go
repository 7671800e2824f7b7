package router

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"math"
	"slices"
	"strings"
	"time"

	"yoq/internal/certs"
	"yoq/manifest"
)

// A table never changes, but for its services' replicas and the counters.
type table struct {
	// routes are in the order in which they are tried: those of byHost, then wild.
	routes   []*route
	byHost   map[string][]*route
	wild     []*route
	domains  []hostPattern
	services map[certs.Service]*service
}

type route struct {
	manifest.Route
	owner certs.Service
	host  hostPattern
	// prefix and rewrite are in [canonicalPath]'s form.
	prefix, rewrite string
	// secureOnly is set for the route that a domain gets if it has none.
	secureOnly bool
	// shadow is an earlier route that matches all the same requests.
	shadow *route
	// mark is left on each request, and shows if that comes round again.
	mark string

	backends []*backend
	mirror   *backend
	counts   *routeCounters
}

// A backend is a service as one route sees it.
type backend struct {
	*service
	weight int
	counts *counters
}

func milliseconds(n int) time.Duration {
	return time.Duration(min(n, math.MaxInt32)) * time.Millisecond
}

func (r *Router) newTable(services []Service, old *table) *table {
	t := &table{byHost: map[string][]*route{}, services: map[certs.Service]*service{}}
	for _, s := range services {
		t.service(r, certs.Service{App: s.App, Name: s.Name}, old).update(s)
	}
	before := map[string]*route{}
	for _, rt := range old.routes {
		before[rt.mark] = rt
	}
	for _, s := range services {
		for _, spec := range s.Routes {
			t.routes = append(t.routes, r.newRoute(s, spec))
		}
		if s.Domain != "" {
			t.domains = append(t.domains, parseHost(s.Domain))
		}
	}
	for _, s := range services {
		covers := func(rt *route) bool { return rt.owner.App == s.App && rt.host.matches(parseHost(s.Domain).name) }
		if s.Domain != "" && !slices.ContainsFunc(t.routes, covers) {
			rt := r.newRoute(s, domainRoute(s))
			rt.secureOnly = true
			t.routes = append(t.routes, rt)
		}
	}
	slices.SortStableFunc(t.routes, compareRoutes)
	for _, rt := range t.routes {
		rt.connect(func(name string) *service { return t.service(r, certs.Service{App: rt.owner.App, Name: name}, old) }, before[rt.mark])
		if rt.host.wild() {
			t.wild = addRoute(t.wild, rt)
		} else {
			t.byHost[rt.host.name] = addRoute(t.byHost[rt.host.name], rt)
		}
	}
	return t
}

// domainRoute has a name that no declared route can, and a long timeout, since there is no key for that.
func domainRoute(s Service) manifest.Route {
	return manifest.Route{
		Name: "(tls)", Host: s.Domain, PathPrefix: "/", PreserveHost: true, RetryOn5xx: true,
		Methods: []manifest.MethodMatch{}, Headers: []manifest.HeaderMatch{}, Backends: []manifest.Backend{{Service: s.Name, Weight: 100}},
		ConnectTimeoutMS: 1000, RequestTimeoutMS: 60000, HTTP2IdleTimeoutMS: 30000, BreakerThreshold: 3, BreakerTimeoutMS: 30000,
	}
}

func (t *table) service(r *Router, name certs.Service, old *table) *service {
	if t.services[name] == nil {
		t.services[name] = old.services[name]
	}
	if t.services[name] == nil {
		t.services[name] = newService(r, name)
	}
	return t.services[name]
}

func (r *Router) newRoute(s Service, spec manifest.Route) *route {
	owner := certs.Service{App: s.App, Name: s.Name}
	mark := sha256.Sum256([]byte(r.id + " " + owner.String() + " " + spec.Name))
	return &route{
		Route: spec, owner: owner, host: parseHost(spec.Host), mark: hex.EncodeToString(mark[:8]),
		prefix: canonicalPath(spec.PathPrefix), rewrite: canonicalPath(spec.RewritePrefix),
	}
}

// connect finds a route's services, and takes over the counters of its former self, if any.
func (rt *route) connect(find func(string) *service, former *route) {
	if former == nil {
		former = &route{counts: &routeCounters{}}
	}
	link := func(name string, weight int, candidates ...*backend) *backend {
		b := &backend{find(name), weight, &counters{}}
		for _, old := range candidates {
			if old != nil && old.name == b.name {
				b.counts = old.counts
			}
		}
		return b
	}
	rt.counts = former.counts
	for _, b := range rt.Backends {
		rt.backends = append(rt.backends, link(b.Service, b.Weight, former.backends...))
	}
	if rt.Mirror != "" {
		rt.mirror = link(rt.Mirror, 0, former.mirror)
	}
}

func addRoute(earlier []*route, rt *route) []*route {
	if i := slices.IndexFunc(earlier, rt.matchesAs); i >= 0 {
		rt.shadow = earlier[i]
	}
	return append(earlier, rt)
}

func (rt *route) matchesAs(other *route) bool {
	return rt.host == other.host && rt.prefix == other.prefix && rt.secureOnly == other.secureOnly &&
		sameSet(rt.Methods, other.Methods) && sameSet(rt.Headers, other.Headers)
}

func sameSet[T comparable](a, b []T) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(v T) bool { return !slices.Contains(b, v) })
}

func compareRoutes(a, b *route) int {
	methods := func(rt *route) int { return cmp.Or(len(rt.Methods), math.MaxInt) }
	return cmp.Or(
		cmp.Compare(a.host.breadth(), b.host.breadth()),
		cmp.Compare(len(b.prefix), len(a.prefix)),
		cmp.Compare(len(b.Headers), len(a.Headers)),
		cmp.Compare(methods(a), methods(b)),
	)
}

// match takes a path in [canonicalPath]'s form.
func (t *table) match(req *request, host hostPattern, path string) *route {
	for _, routes := range [...][]*route{t.byHost[host.name], t.wild} {
		for _, rt := range routes {
			if rt.matches(req, host, path) {
				return rt
			}
		}
	}
	return nil
}

func (rt *route) matches(req *request, host hostPattern, path string) bool {
	if !rt.host.matches(host.name) || rt.host.port != "" && rt.host.port != cmp.Or(host.port, req.defaultPort()) ||
		!strings.HasPrefix(path, rt.prefix) || rt.secureOnly && !req.secure {
		return false
	}
	for _, h := range rt.Headers {
		if !req.header.has(h.Name, h.Value) && (h.Name != "host" || h.Value != req.host) {
			return false
		}
	}
	return len(rt.Methods) == 0 || slices.Contains(rt.Methods, manifest.MethodMatch{Method: req.method})
}

// secures reports whether a host is one that is served over TLS.
func (t *table) secures(name string) bool {
	return slices.ContainsFunc(t.domains, func(d hostPattern) bool { return d.matches(name) })
}
