package manifest

import (
	"math"
	"strings"
	"time"

	"github.com/moby/patternmatcher"
	"github.com/pelletier/go-toml/v2/unstable"

	"yoq/internal/container"
	"yoq/network"
)

func (t *table) service(name string) Service {
	s := Service{
		Workload: t.dependent(name), Replicas: t.int("replicas", 1), Ports: t.publishedPorts(),
		HealthCheck: t.healthCheck(), ReadyTimeout: t.readyTimeout(), Rollout: t.rollout(), Watch: t.watch(),
		CPULimit: 1000, MemoryLimitMB: 256, RequiredLabels: t.string("required_labels", ""),
		Routes: t.routes(name), TLS: t.tls(), Alerts: t.alerts(),
	}
	s.Restart, s.MaxRestarts = t.restart()
	s.GPU, s.GPUMesh = t.gpus()
	if s.CPUs > 0 {
		s.CPULimit = int64(math.Round(s.CPUs * 1000))
	}
	if s.Memory > 0 {
		s.MemoryLimitMB = (s.Memory + 1<<20 - 1) >> 20
	}
	return s
}

func (t *table) publishedPorts() (ports []Port) {
	items := t.list("ports")
	if len(items) == 0 {
		return nil
	}
	sources := &node{kind: unstable.Array, line: t.fields["ports"].line}
	t.move("ports", sources)
	for _, n := range items {
		if t.ports > maxPorts { // Check reports it.
			break
		}
		parsed, err := network.ParsePorts(n.text)
		if err != nil {
			t.failf(n, "%v", err)
			parsed = make([]network.Port, 1)
		} else if fields := strings.Split(n.text, ":"); len(fields) > 1 && fields[len(fields)-2] != "" && parsed[0].Host == 0 {
			t.failf(n, "host port 0 is not from 1 to 65535; give only the container's port to get any free one")
		}
		for _, p := range parsed {
			port := Port{HostIP: p.HostIP, Host: p.Host, HostLast: p.HostLast, Container: p.Container}
			if p.Protocol == network.UDP {
				port.Protocol = string(p.Protocol)
			}
			ports = append(ports, port)
			sources.add(n)
		}
		t.ports += len(parsed)
	}
	return ports
}

// restart also takes the spellings of `yoq run`.
func (t *table) restart() (_ Restart, limit int) {
	text := t.string("restart", string(Never))
	policy, err := container.ParseRestartPolicy(strings.ReplaceAll(text, "_", "-"))
	switch {
	case err != nil:
		return Restart(text), 0
	case policy.When == container.Always:
		return Always, 0
	case policy.When == container.OnFailure:
		return OnFailure, policy.Limit
	}
	return Never, 0
}

// choice reads a word that check cannot judge, since the snapshot spells it otherwise.
func (t *table) choice(key string, choices ...string) string {
	word := t.string(key, "")
	if n := t.fields[key]; n != nil {
		oneOf(place{[]string{key}, func(_ []string, message string) { t.failf(n, "%s", message) }}, word, choices...)
	}
	return word
}

func (t *table) readyTimeout() Duration {
	timeout := t.duration("ready_timeout", 90*time.Second)
	if t.choice("ready", "notify") != "" {
		return timeout
	}
	if n := t.fields["ready_timeout"]; n != nil {
		t.warnf(n, `ready_timeout has no effect alone; add ready = "notify"`)
	}
	return 0
}

func (t *table) healthCheck() *HealthCheck {
	t, ok := t.sub("health_check")
	if !ok {
		return nil
	}
	t.require("type", `"http", "tcp", "grpc" or "exec"`)
	h := &HealthCheck{
		Kind: ProbeKind(t.choice("type", "http", "tcp", "grpc", "exec")),
		Port: t.port("port", 0), Path: t.string("path", ""), Service: t.string("service", ""), Command: t.strings("command"),
		Interval: t.duration("interval", 10*time.Second), Timeout: t.duration("timeout", 5*time.Second),
		Retries: t.int("retries", 3), StartPeriod: t.durationOrZero("start_period"), RestartUnhealthy: t.bool("restart_unhealthy", false),
	}
	kind, known := t.find([]string{"type"})
	t.move("kind", kind)
	for _, n := range t.children {
		unused := n.key == "port" && h.Kind == ExecProbe || n.key == "path" && h.Kind != HTTPProbe ||
			n.key == "service" && h.Kind != GRPCProbe || n.key == "command" && h.Kind != ExecProbe
		if known && unused {
			t.warnf(n, "%s has no effect when the type is %s; drop it", n.key, h.Kind)
		}
	}
	return h
}

func (t *table) rollout() Rollout {
	t, _ = t.sub("rollout")
	return Rollout{
		Strategy:      Strategy(t.string("strategy", string(Rolling))),
		Parallelism:   t.int("parallelism", 1),
		Delay:         t.durationOrZero("delay_between_batches"),
		HealthTimeout: t.optionalDuration("health_check_timeout"),
		FailureAction: FailureAction(t.string("failure_action", string(Pause))),
		Order:         Order(strings.ReplaceAll(t.string("order", ""), "-", "_")),
		DrainTimeout:  t.optionalDuration("drain_timeout"),
	}
}

func (t *table) watch() (w Watch) {
	sources := &node{kind: unstable.Array}
	add := func(paths []*node, rule WatchRule) {
		w.RulesOnly = w.RulesOnly || paths != nil
		for _, n := range paths {
			rule.Path = t.expectedPath(n, n.text, "create it, or correct the path")
			w.Rules = append(w.Rules, rule)
			sources.add(n)
		}
	}
	switch n := t.fields["watch"]; {
	case n == nil || n.has(unstable.Bool):
		w.RulesOnly = !t.bool("watch", true)
	case !n.has(unstable.Table):
		add(t.listOrOne("watch"), WatchRule{Restart: true})
	default:
		t, _ := t.sub("watch")
		add(t.listOrOne("paths"), WatchRule{Restart: true})
		add(t.listOrOne("restart"), WatchRule{Restart: true})
		add(t.listOrOne("rebuild"), WatchRule{Rebuild: true})
		t.move("rules", sources)
		for _, n := range t.listOrOne("ignore") {
			if _, err := patternmatcher.New([]string{n.text}); err != nil {
				t.failf(n, "bad pattern %.80q; write it as in .dockerignore", n.text)
			}
			w.Ignore = append(w.Ignore, n.text)
		}
		// A bare number could be meant as seconds or as milliseconds.
		if n := t.get("debounce"); t.is(n, unstable.String, `text with a unit, as in "200ms"`) {
			d, err := time.ParseDuration(n.text)
			if err != nil || d < 0 || d > time.Hour {
				t.failf(n, `debounce is %.80q; give up to an hour, with a unit, as in "200ms"`, n.text)
			}
			w.Debounce = new(Duration(d))
		}
	}
	return w
}

func (t *table) alerts() *Alerts {
	t, ok := t.sub("alerts")
	if !ok {
		return nil
	}
	a := &Alerts{
		CPUPercent: t.number("cpu_percent"), MemoryPercent: t.number("memory_percent"), ErrorRatePercent: t.number("error_rate_percent"),
		LatencyP99MS: t.number("latency_p99_ms"), Webhook: t.string("webhook", ""),
		GPUTemperatureC: t.number("gpu_temperature_c"), GPUPercent: t.number("gpu_percent"), GPUECCErrors: t.number("gpu_ecc_errors"),
		Interval: t.duration("interval", 0), Severity: t.string("severity", ""),
	}
	count := t.int("restart_count", 0)
	if t.fields["restart_count"] != nil {
		a.RestartCount = &count
	}
	return a
}
