package manifest

import (
	"fmt"
	"slices"
	"strings"
	"unicode"
)

func (c *checker) routes(p place, s *Service) {
	if len(s.Routes) > 0 && len(s.Ports) == 0 {
		p.at("ports").failf("%.80q has a route, which leads to the first of its ports; add one", s.Name)
	}
	names, matches := map[string]bool{}, map[string]string{}
	for _, r := range s.Routes {
		p := p.at("http_routes", r.Name)
		if !madeOf(r.Name, ".-") || names[r.Name] {
			p.failf("bad route name %.80q; give each its own, of letters, digits and _.-", r.Name)
		}
		names[r.Name] = true
		match := checkMatch(p, r)
		if other, ok := matches[match]; ok && r.Host != "" {
			p.failf("the routes %.80q and %.80q match the same requests; change the host, prefix, methods or headers of one", other, r.Name)
		}
		matches[match] = r.Name
		c.backends(p, s.Name, r)
		p.at("retries").between(r.Retries, 0, 5)
		p.at("connect_timeout_ms").atLeast(r.ConnectTimeoutMS, 1)
		p.at("request_timeout_ms").atLeast(r.RequestTimeoutMS, 1)
		p.at("http2_idle_timeout_ms").atLeast(r.HTTP2IdleTimeoutMS, 1)
		p.at("circuit_breaker_threshold").between(r.BreakerThreshold, 1, 10)
		p.at("circuit_breaker_timeout_ms").atLeast(r.BreakerTimeoutMS, 1)
	}
}

// checkMatch returns a text that is equal for routes that match the same requests.
func checkMatch(p place, r Route) string {
	if p.at("host").required(r.Host, "example.com") && !madeOf(r.Host, ".-*:[]") {
		p.at("host").failf("%.80q is not a host; write one like example.com, with no scheme or path", r.Host)
	}
	p.at("path_prefix").absolute(r.PathPrefix)
	if r.RewritePrefix != "" {
		p.at("rewrite_prefix").absolute(r.RewritePrefix)
	}
	var conditions []string
	methods, headers := map[string]bool{}, map[string]bool{}
	for i, m := range r.Methods {
		p := p.at("match_methods").index(i)
		if oneOf(p.at("method"), m.Method, "GET", "HEAD", "POST", "PUT", "DELETE") && methods[m.Method] {
			p.failf("the method %s is listed twice; drop one", m.Method)
		}
		methods[m.Method] = true
		conditions = append(conditions, m.Method)
	}
	for i, h := range r.Headers {
		p, name := p.at("match_headers").index(i), strings.ToLower(h.Name)
		if !madeOf(name, "-") || strings.Contains(name, "_") || strings.ContainsFunc(h.Value, unicode.IsControl) {
			p.failf("bad header %.80q; write name=value, with a name of letters, digits and hyphens", h.Name)
		} else if headers[name] {
			p.failf("the header %.80q is listed twice; drop one", name)
		}
		headers[name] = true
		conditions = append(conditions, name+"="+h.Value)
	}
	slices.Sort(conditions)
	return fmt.Sprintf("%q %q %q", strings.ToLower(r.Host), r.PathPrefix, conditions)
}

func (c *checker) backends(p place, owner string, r Route) {
	isService := func(p place, name string) {
		if c.lists[name] != "services" {
			p.failf("unknown service %.80q; %s", name, c.guess(name, "define it, or take it out of the route", "services"))
		}
	}
	listed, total := map[string]bool{}, 0
	for i, b := range r.Backends {
		p := p.at("backend_services").index(i)
		isService(p, b.Service)
		p.at("weight").between(b.Weight, 1, 100)
		if listed[b.Service] {
			p.failf("the backend %.80q is listed twice; add its weights up", b.Service)
		}
		listed[b.Service] = true
		total += b.Weight
	}
	if total != 100 {
		p.at("backend_services").failf("the backends' weights add up to %d; make it 100", total)
	}
	if r.Mirror == owner || listed[r.Mirror] && r.Mirror != "" {
		p.at("mirror_service").failf("%.80q already serves this route; mirror to another service", r.Mirror)
	} else if r.Mirror != "" {
		isService(p.at("mirror_service"), r.Mirror)
	}
}
