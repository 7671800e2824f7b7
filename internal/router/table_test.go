package router

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"yoq/manifest"
)

func subset[T any](t *rapid.T, label string, all ...T) (some []T) {
	for _, v := range all {
		if rapid.IntRange(0, 2).Draw(t, label) == 0 {
			some = append(some, v)
		}
	}
	return some
}

func TestRoutesAreTriedInTheStatedOrder(t *testing.T) {
	fields := []manifest.HeaderMatch{{Name: "x-a", Value: "1"}, {Name: "x-b", Value: "2"}}
	rapid.Check(t, func(t *rapid.T) {
		var routes []manifest.Route
		for i := range rapid.IntRange(1, 24).Draw(t, "routes") {
			routes = append(routes, manifest.Route{
				Name:       fmt.Sprint(i),
				Host:       rapid.SampledFrom([]string{"a.test", "A.Test", "b.test", "*.test", "*"}).Draw(t, "host"),
				PathPrefix: rapid.SampledFrom([]string{"/", "/a", "/a/", "/ab", "/b"}).Draw(t, "prefix"),
				Methods:    subset(t, "method", []manifest.MethodMatch{{Method: "GET"}, {Method: "PUT"}, {Method: "POST"}}...),
				Headers:    subset(t, "header", fields...),
			})
		}
		r := New(nil, nil, nil)
		r.Update([]Service{{Routes: routes}})
		for range 20 {
			name := rapid.SampledFrom([]string{"a.test", "c.test", "x.a.test"}).Draw(t, "name")
			path := rapid.SampledFrom([]string{"/", "/a", "/a/b", "/abc", "/c"}).Draw(t, "path")
			method := rapid.SampledFrom([]string{"GET", "PUT", "PATCH"}).Draw(t, "method")
			req := &request{method: method, target: path + "?/a/b", host: strings.ToUpper(name) + ":17080"}
			sent := slices.Concat(subset(t, "sent", fields...), subset(t, "sent", fields...))
			for _, f := range sent {
				req.header = append(req.header, field{strings.ToUpper(f.Name), f.Value})
			}

			want, best := "", []int{math.MaxInt}
			for _, route := range routes {
				_, parent, _ := strings.Cut(name, ".")
				rank := []int{slices.Index([]string{name, "*." + parent, "*"}, strings.ToLower(route.Host)), -len(route.PathPrefix), -len(route.Headers), 99}
				if len(route.Methods) > 0 {
					rank[3] = len(route.Methods)
				}
				if rank[0] >= 0 && strings.HasPrefix(path, route.PathPrefix) && slices.Compare(rank, best) < 0 &&
					(rank[3] == 99 || slices.Contains(route.Methods, manifest.MethodMatch{Method: method})) &&
					!slices.ContainsFunc(route.Headers, func(h manifest.HeaderMatch) bool { return !slices.Contains(sent, h) }) {
					want, best = route.Name, rank
				}
			}
			got := ""
			if r.admit(req); req.route != nil {
				got = req.route.Name
			}
			if got != want {
				t.Fatalf("%s %s%s with %v took route %q, not %q", method, name, path, sent, got, want)
			}
		}
	})
}

func TestPaths(t *testing.T) {
	for _, c := range []struct{ prefix, rewrite, target, want string }{
		{"/api", "/", "/api/users?q=/../%20", "/users?q=/../%20"},
		{"/api", "/", "/api", "/"},
		{"/api/", "/v2", "/api/users", "/v2/users"},
		{"/api", "/v2/", "/api/users", "/v2/users"},
		{"/", "/v2", "/users", "/v2/users"},
		{"/api", "/v2", "/%61pi/a%2fb", "/v2/a%2Fb"},
		{"/api", "", "/%61pi/a%2fb", "/%61pi/a%2fb"},
		{"/café", "/a b\r\n", "/caf%c3%a9/x", "/a%20b%0D%0A/x"},
		{"/api", "", "/api/.well-known/a..b/...", "/api/.well-known/a..b/..."},
		{"/api/", "", "/api", "404"},
		{"/api", "", "/api/../admin", "400"},
		{"/api", "", "/api/%2e%2E%2fadmin", "400"},
		{"/api", "", "/api/..;/admin", "400"},
		{"/api", "/public/", "/api../admin", "400"},
		{"/", "", "/a b", "400"},
		{"/", "", "*", "400"},
	} {
		r := New(nil, nil, nil)
		r.Update([]Service{routed("web", func(r *manifest.Route) { r.PathPrefix, r.RewritePrefix = c.prefix, c.rewrite })})
		req := &request{method: "GET", host: "web", target: c.target}
		if status, _ := r.admit(req); status != 0 {
			req.target = fmt.Sprint(status)
		}
		expect(t, fmt.Sprint(c), req.target, c.want)
	}
}

func TestARouteThatCanGetNoRequestIsReported(t *testing.T) {
	r := New(nil, nil, nil)
	r.Update([]Service{routed("one", nil), routed("two", func(r *manifest.Route) { r.Host = "ONE" })})
	routes := r.Report().Routes
	expect(t, "the first", routes[0].Shadowed, false)
	expect(t, "the second", routes[1].Degraded, "route default of app/one matches the same requests, and gets them")
}

func TestQuantiles(t *testing.T) {
	var s service
	for i := range 1000 {
		s.answers.add(time.Duration(i)*time.Millisecond, false)
	}
	h := s.report().Latency
	if p50, p99 := h.Quantile(0.5), h.Quantile(0.99); p50.Round(20*time.Millisecond) != 500*time.Millisecond || p99.Round(100*time.Millisecond) != time.Second {
		t.Errorf("the median is %s, and the 99th percentile %s", p50, p99)
	}
	expect(t, "since itself", h.Since(h).Quantile(0.99), 0)
	expect(t, "since a restart", Histogram{}.Since(h).Count(), 0)
}
