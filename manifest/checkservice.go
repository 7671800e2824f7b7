package manifest

import (
	"cmp"
	"net/netip"
	"net/url"
)

func (c *checker) service(p place, s *Service) {
	p.at("replicas").between(s.Replicas, 0, MaxReplicas)
	if s.Replicas > 1 && s.ContainerName != "" {
		p.at("container_name").failf("%d replicas cannot share one container name; drop container_name", s.Replicas)
	}
	if s.Replicas > 1 && s.NetworkMode == "host" {
		p.at("replicas").failf("%d replicas on the host's network would contend for its ports; run one, or use the bridge", s.Replicas)
	}
	if len(s.Ports) > 0 && s.NetworkMode != "" {
		p.at("ports").failf("ports are published from the bridge, not with the network %.80q; drop one", s.NetworkMode)
	}
	oneOf(p.at("restart"), s.Restart, Never, Always, OnFailure)
	p.at("max_restarts").atLeast(s.MaxRestarts, 0)
	checkReservation(p, s.CPULimit, s.MemoryLimitMB)
	if s.HealthCheck != nil {
		checkProbe(p.at("health_check"), s.HealthCheck)
	}
	oneOf(p.at("rollout", "strategy"), s.Rollout.Strategy, Rolling, Canary, BlueGreen)
	p.at("rollout", "parallelism").atLeast(s.Rollout.Parallelism, 1)
	oneOf(p.at("rollout", "failure_action"), s.Rollout.FailureAction, Pause, RollBack)
	oneOf(p.at("rollout", "order"), s.Rollout.Order, "", StartFirst, StopFirst)
	for i, rule := range s.Watch.Rules {
		p := p.at("watch", "rules").index(i)
		p.at("path").absolute(rule.Path)
		if rule.Rebuild && s.Build == nil {
			p.failf("%.80q has no build to repeat; give it one, or have the change restart it", s.Name)
		}
	}
	c.routes(p, s)
	if s.TLS != nil {
		checkTLS(p.at("tls"), s.TLS)
	}
	if s.Alerts != nil {
		checkAlerts(p.at("alerts"), s.Alerts)
	}
	checkGPUs(p, s.GPU, s.GPUMesh)
}

func checkProbe(p place, h *HealthCheck) {
	if h.Kind == ImageProbe {
		return
	}
	oneOf(p.at("kind"), h.Kind, HTTPProbe, TCPProbe, GRPCProbe, ExecProbe)
	if h.Port == 0 && (h.Kind == HTTPProbe || h.Kind == TCPProbe || h.Kind == GRPCProbe) {
		p.at("port").failf("the %s health check has no port; give the one that the container listens on", h.Kind)
	}
	if h.Kind == HTTPProbe && p.at("path").required(h.Path, "/health") {
		if _, err := url.ParseRequestURI(h.Path); err != nil || h.Path[0] != '/' {
			p.at("path").failf("%.80q is not the path of a request; write one like /health", h.Path)
		}
	}
	if h.Kind == ExecProbe && (len(h.Command) == 0 || h.Command[0] == "") {
		p.at("command").failf("the exec health check has no command; give one that exits with 0 when all is well")
	}
	p.at("interval").positive(h.Interval)
	p.at("timeout").positive(h.Timeout)
	p.at("retries").atLeast(h.Retries, 1)
}

func checkAlerts(p place, a *Alerts) {
	percentage := func(key string, n *float64) {
		if n != nil && (*n < 0 || *n > 100) {
			p.at(key).failf("%s is %g; give a number from 0 to 100", key, *n)
		}
	}
	percentage("cpu_percent", a.CPUPercent)
	percentage("memory_percent", a.MemoryPercent)
	percentage("error_rate_percent", a.ErrorRatePercent)
	percentage("gpu_percent", a.GPUPercent)
	amount := func(key string, n *float64) {
		if n != nil && *n < 0 {
			p.at(key).failf("%s is %g; give 0 or more", key, *n)
		}
	}
	amount("latency_p99_ms", a.LatencyP99MS)
	amount("gpu_temperature_c", a.GPUTemperatureC)
	amount("gpu_ecc_errors", a.GPUECCErrors)
	if a.RestartCount != nil {
		p.at("restart_count").atLeast(*a.RestartCount, 0)
	}
	p.at("webhook").optionalURL(a.Webhook)
	if a.Interval != 0 {
		p.at("interval").positive(a.Interval)
	}
	if a.Severity != "" {
		oneOf(p.at("severity"), a.Severity, "warning", "critical")
	}
}

// optionalURL does not quote the URL, which may have a token in it.
func (p place) optionalURL(text string) {
	if u, err := url.Parse(text); text != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		p.failf("%s is not a URL; write one like https://example.com/path", p.key())
	}
}

// hostPorts reports ports that could not all be listened on.
func (c *checker) hostPorts() {
	type socket struct {
		address  netip.Addr // zero for all
		port     uint16
		protocol string
	}
	// A bound port also takes the wildcard addresses that cover its own.
	bound, wildcards, total := map[socket]string{}, map[socket]string{}, 0
	for _, s := range c.Services {
		total += len(s.Ports)
		if total > maxPorts {
			c.at("services", s.Name, "ports").failf("the app publishes more than %d ports; use the host's network", maxPorts)
			return
		}
		var lastClash int
		for i, port := range s.Ports {
			p := c.at("services", s.Name, "ports").index(i)
			oneOf(p.at("protocol"), port.Protocol, "", "udp")
			p.at("container_port").atLeast(int(port.Container), 1)
			if port.HostLast != 0 && (port.Host == 0 || port.HostLast < port.Host) {
				p.failf("%d-%d is not a range of ports; put the lower first", port.Host, port.HostLast)
			}
			if port.Host == 0 || port.HostLast != 0 {
				continue
			}
			own := socket{port.HostIP, port.Host, port.Protocol}
			all, family := own, own
			all.address = netip.Addr{}
			if own.address.Is4() {
				family.address = netip.IPv4Unspecified()
			} else if own.address.Is6() {
				family.address = netip.IPv6Unspecified()
			}
			if other := cmp.Or(bound[own], bound[all], bound[family], wildcards[own]); other != "" {
				if int(port.Host) != lastClash+1 || lastClash == 0 { // Once is enough for a range.
					p.failf("host port %d is already published by %.80q; choose another", port.Host, other)
				}
				lastClash = int(port.Host)
				continue
			}
			bound[own], wildcards[all], wildcards[family] = s.Name, s.Name, s.Name
		}
	}
}
