package manifest

import (
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"
)

func (t *table) routes(owner string) (routes []Route) {
	for name, t := range t.named("http_routes") {
		routes = append(routes, t.route(name, owner))
	}
	named := t.fields["http_routes"]
	if named != nil && len(named.children) == 0 {
		t.failf(named, "http_routes has no route; add [%.200s.http_routes.name], or drop it", strings.Join(t.path, "."))
	}
	proxy, ok := t.sub("http_proxy")
	if !ok {
		return routes
	}
	route := proxy.route("default", owner)
	if named != nil {
		t.failf(proxy.node, "http_proxy and http_routes exclude each other; rename this one to http_routes.default")
		return routes
	}
	t.move("http_routes", &node{line: proxy.line, moved: map[string]*node{route.Name: proxy.node}})
	return []Route{route}
}

func (t *table) route(name, owner string) Route {
	r := Route{
		Name: name, Host: t.string("host", ""), PathPrefix: t.string("path_prefix", "/"), RewritePrefix: t.string("rewrite_prefix", ""),
		Mirror: t.string("mirror_service", ""), PreserveHost: t.bool("preserve_host", true),
		Retries: t.int("retries", 0), RetryOn5xx: t.bool("retry_on_5xx", true),
		ConnectTimeoutMS: t.int("connect_timeout_ms", 1000), RequestTimeoutMS: t.int("request_timeout_ms", 5000),
		HTTP2IdleTimeoutMS: t.int("http2_idle_timeout_ms", 30000),
		BreakerThreshold:   t.int("circuit_breaker_threshold", 3), BreakerTimeoutMS: t.int("circuit_breaker_timeout_ms", 30000),
	}
	for _, method := range t.strings("match_methods") {
		r.Methods = append(r.Methods, MethodMatch{method})
	}
	for _, header := range t.settings("match_headers") {
		r.Headers = append(r.Headers, HeaderMatch{header.Key, header.Value})
	}
	for i, backend := range t.settings("backend_services") {
		weight, err := strconv.ParseInt(backend.Value, 10, 32)
		if err != nil {
			t.failf(t.fields["backend_services"].children[i], `the weight %.80q is not a whole number; write "service=percent"`, backend.Value)
		}
		r.Backends = append(r.Backends, Backend{backend.Key, int(weight)})
	}
	r.complete(owner)
	return r
}

func (t *table) tls() *TLS {
	t, ok := t.sub("tls")
	if !ok {
		return nil
	}
	tls := &TLS{Domain: t.string("domain", ""), Peer: t.string("peer", "off")}
	email := t.string("email", "")
	if t.fields["acme"].has(unstable.Bool) {
		if t.bool("acme", false) {
			tls.ACME = &ACME{Email: email, Challenge: "http-01"}
			t.fields["acme"].moved = map[string]*node{"email": t.fields["email"]}
		}
	} else if t, ok := t.sub("acme"); ok {
		if email == "" {
			t.require("email", `"admin@example.com"`)
		}
		tls.ACME = &ACME{
			Email: t.string("email", email), Staging: t.bool("staging", false), DirectoryURL: t.string("directory_url", ""),
			Challenge: t.string("challenge", "http-01"), DNS: t.dnsChallenge(),
		}
	}
	if email != "" && tls.ACME == nil {
		t.warnf(t.fields["email"], "email has no effect alone; add acme = true")
	}
	return tls
}

func (t *table) dnsChallenge() *DNSChallenge {
	t, ok := t.sub("dns")
	if !ok {
		return nil
	}
	return &DNSChallenge{
		Provider: t.string("provider", ""), Secrets: t.settings("secrets"), Config: t.settings("config"), Hook: t.strings("hook"),
		PropagationTimeout: t.duration("propagation_timeout_secs", 5*time.Minute), PollInterval: t.duration("poll_interval_secs", 5*time.Second),
	}
}
