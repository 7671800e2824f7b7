package manifest

import (
	"net"
	"strings"
	"time"
)

// advise reports, as check does, what is allowed but is unlikely to be meant.
func (s *Snapshot) advise(report func(path []string, message string)) {
	routed := s.routedDomains()
	for _, service := range s.Services {
		p := place{[]string{"services", service.Name}, report}
		if h := service.HealthCheck; h != nil && h.Interval > 0 && h.Timeout >= h.Interval {
			p.at("health_check", "timeout").failf("the health check's timeout (%s) is not less than its interval (%s); shorten the timeout",
				time.Duration(h.Timeout), time.Duration(h.Interval))
		}
		if tls := service.TLS; tls != nil && tls.Domain != "" && !routed(tls.Domain) {
			p.at("tls", "domain").failf("no route has the host %.80q; add one, or change the domain", tls.Domain)
		}
	}
}

// routedDomains returns a test of whether a route takes requests for a domain. Either may be a wildcard.
func (s *Snapshot) routedDomains() func(domain string) bool {
	wildcardAbove := func(name string) string {
		_, parent, _ := strings.Cut(name, ".")
		return "*." + parent
	}
	hosts, above := map[string]bool{}, map[string]bool{}
	for _, service := range s.Services {
		for _, route := range service.Routes {
			host := strings.ToLower(route.Host)
			if name, _, err := net.SplitHostPort(host); err == nil {
				host = name
			}
			hosts[host], above[wildcardAbove(host)] = true, true
		}
	}
	return func(domain string) bool {
		domain = strings.ToLower(domain)
		return hosts[domain] || hosts[wildcardAbove(domain)] || hosts["*"] || above[domain]
	}
}
