package observe

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"yoq/internal/alert"
	"yoq/internal/certs"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
	"yoq/internal/probe"
	"yoq/internal/router"
)

// Prometheus returns every series, in the text format.
func (h Host) Prometheus(ctx context.Context) ([]byte, error) {
	s, surveyErr := h.survey(ctx)
	blockIO, blockErr := h.BlockIO(ctx, "")
	bpfMaps, mapsErr := h.Maps()
	leaves, leavesErr := h.Engine.Certs().Leaves(ctx)
	gpus, gpusErr := nvidia.Host().Readings()
	if err := errors.Join(surveyErr, blockErr, mapsErr, leavesErr, gpusErr); err != nil {
		return nil, err
	}
	e := new(exposition)
	e.network(s.metrics, bpfMaps)
	e.storage(blockIO)
	e.gpus(gpus)
	e.usage(s)
	e.endpoints(s)
	e.syncs(s)
	e.probes(s)
	e.certificates(s, leaves)
	e.alerts(s)
	e.router(s)
	e.routes(s)
	e.latencies(s.monitor.Router.Services)
	e.healthChecker(s.healthChecker())
	return e.bytes(), nil
}

func (s *service) labels() labels { return labels{"service", s.name, "app", s.app} }

func (e *exposition) network(m engine.Metrics, bpfMaps []Map) {
	bytes := e.counter("yoq_network_bytes_total", "Bytes of containers' flows to a port, in both directions.")
	packets := e.counter("yoq_network_packets_total", "Packets of containers' flows to a port, in both directions.")
	for _, port := range slices.Sorted(maps.Keys(m.Ports)) {
		l := labels{"port", fmt.Sprint(port)}
		bytes.count(l, m.Ports[port].Bytes)
		packets.count(l, m.Ports[port].Packets)
	}
	used := e.gauge("yoq_bpf_map_entries", "Entries in a BPF map.")
	room := e.gauge("yoq_bpf_map_max_entries", "Entries that a BPF map can hold.")
	for _, m := range bpfMaps {
		used.add(labels{"map", m.Name}, float64(m.Used))
		room.add(labels{"map", m.Name}, float64(m.Max))
	}
}

func (e *exposition) storage(rows []engine.BlockIO) {
	read := e.counter("yoq_storage_read_bytes_total", "Bytes that a container has read from block devices.")
	written := e.counter("yoq_storage_write_bytes_total", "Bytes that a container has written to block devices.")
	for _, row := range rows {
		l := labels{"container", row.Container}
		if row.CgroupID != 0 {
			l = labels{"cgroup_id", fmt.Sprint(row.CgroupID), "container", row.Container}
		}
		read.count(l, row.ReadBytes)
		written.count(l, row.WriteBytes)
	}
}

func (e *exposition) gpus(readings []gpu.Reading) {
	temperature := e.gauge("yoq_gpu_temperature_celsius", "The temperature of a GPU's die.")
	busy := e.gauge("yoq_gpu_utilization_ratio", "Share of the time in which a GPU ran a kernel.")
	used := e.gauge("yoq_gpu_memory_used_bytes", "A GPU's memory in use.")
	total := e.gauge("yoq_gpu_memory_total_bytes", "A GPU's memory.")
	power := e.gauge("yoq_gpu_power_watts", "What a GPU draws.")
	faults := e.counter("yoq_gpu_ecc_errors_total", "A GPU's memory errors since the driver was loaded.")
	failing := e.gauge("yoq_gpu_failing", "1 if a GPU gets no new work.")
	add := func(f *family, l labels, value *float64, scale float64) {
		if value != nil {
			f.add(l, *value*scale)
		}
	}
	for _, r := range readings {
		l := labels{"gpu", fmt.Sprint(r.Index)}
		add(temperature, l, r.Temperature, 1)
		add(busy, l, r.Utilization, 0.01)
		add(used, l, r.MemoryUsedMB, 1<<20)
		add(total, l, r.MemoryTotalMB, 1<<20)
		add(power, l, r.PowerWatts, 1)
		add(faults, l.and("type", "single"), r.SingleBitErrors, 1)
		add(faults, l.and("type", "double"), r.DoubleBitErrors, 1)
		failing.flag(l, r.Health == gpu.Unhealthy)
	}
}

// usage gives a sample for each replica. A sum of their counters would fall
// when one was replaced, and Prometheus would take that for a reset.
func (e *exposition) usage(s survey) {
	cpu := e.counter("yoq_service_cpu_seconds_total", "Processor time that a replica has used.")
	memory := e.gauge("yoq_service_memory_bytes", "Memory that a replica uses, less inactive cache.")
	limit := e.gauge("yoq_service_memory_limit_bytes", "The limit that binds a replica's memory.")
	pressure := e.gauge("yoq_service_pressure_ratio", "Share of the last ten seconds in which some or all of a replica's tasks waited.")
	restarts := e.gauge("yoq_service_restarts", "Restarts of the present replicas.")
	for _, of := range s.services {
		restarts.add(of.labels(), float64(of.restarts))
		for _, c := range of.endpoints {
			usage, err := c.Usage()
			if err != nil { // It has just ended.
				continue
			}
			l := of.labels().and("container", c.Name)
			cpu.add(l, usage.CPUTime.Seconds())
			memory.count(l, usage.Memory)
			if usage.MemoryLimit != 0 {
				limit.count(l, usage.MemoryLimit)
			}
			for _, resource := range slices.Sorted(maps.Keys(usage.Pressure)) {
				pressure.add(l.and("resource", resource).and("kind", "some"), usage.Pressure[resource]/100)
				pressure.add(l.and("resource", resource).and("kind", "full"), usage.FullPressure[resource]/100)
			}
		}
	}
}

var healthStates = []probe.State{probe.Starting, probe.Healthy, probe.Unhealthy}

func (e *exposition) endpoints(s survey) {
	// It is a gauge, but only a counter or an untyped family may end in _total.
	total := e.family("yoq_service_endpoints_total", "untyped", "Running containers of a service, by state. It can fall.")
	taking := e.gauge("yoq_service_eligible_endpoints", "Containers that get a service's new connections.")
	degraded := e.gauge("yoq_service_degraded", "1 if a service has fewer eligible endpoints than it should, or its last sync failed.")
	status := e.gauge("yoq_service_health_status", "1 for the worst health among a service's replicas.")
	for _, of := range s.services {
		l := of.labels()
		for _, state := range healthStates {
			n := of.count(func(c engine.Container) bool {
				return !draining(c) && (c.Health.State == state || state == probe.Healthy && healthy(c))
			})
			total.add(l.and("state", string(state)), float64(n))
			if of.health != nil {
				status.flag(l.and("status", string(state)), *of.health == state)
			}
		}
		total.add(l.and("state", "draining"), float64(of.count(draining)))
		taking.add(l, float64(of.count(eligible)))
		degraded.flag(l, of.degraded())
	}
}

func (e *exposition) syncs(s survey) {
	emptied := e.counter("yoq_service_zero_backends_total", "Times that a service lost its last eligible endpoint.")
	overflows := e.counter("yoq_service_endpoint_overflow_total", "Endpoints refused because a service, or the table of services, was full.")
	runs := e.counter("yoq_service_reconcile_runs_total", "Times that one of a service's endpoints was put in force.")
	took := e.gauge("yoq_service_reconcile_duration_seconds", "How long the last of those took.")
	failures := e.counter("yoq_service_bpf_sync_failures_total", "Changes that the dataplane refused.")
	for _, of := range s.services {
		l, syncs := of.labels(), of.syncs
		if syncs == nil {
			continue
		}
		emptied.count(l, syncs.Emptied)
		overflows.count(l, syncs.Overflows)
		runs.count(l.and("result", "requested"), syncs.Succeeded+syncs.Failed)
		runs.count(l.and("result", "succeeded"), syncs.Succeeded)
		runs.count(l.and("result", "failed"), syncs.Failed)
		if !syncs.Began.IsZero() {
			took.add(l, syncs.Took.Seconds())
		}
		failures.count(l.and("component", "dns_interceptor"), syncs.NameFailures)
		failures.count(l.and("component", "load_balancer"), syncs.PlaneFailures)
	}
}

func (e *exposition) probes(s survey) {
	checks := e.counter("yoq_service_health_checks_total", "Probes of a service. A stale one outlived the run that it asked.")
	latency := e.gauge("yoq_service_health_check_latency_seconds", "How long the last completed probe took.")
	flaps := e.counter("yoq_service_endpoint_flaps_total", "Changes between healthy and unhealthy.")
	for _, of := range s.services {
		l, p := of.labels(), s.probesOf(of)
		if p.Begun > 0 {
			checks.count(l.and("result", "scheduled"), p.Begun)
			checks.count(l.and("result", "completed"), p.Completed)
			checks.count(l.and("result", "stale"), p.Stale)
		}
		if p.Completed > 0 {
			latency.add(l, p.Latency.Seconds())
		}
		for _, c := range of.endpoints {
			if p, followed := s.monitor.Probes.Endpoints[c.ID]; followed {
				flaps.count(l.and("endpoint", c.ID), p.Flaps)
			}
		}
	}
}

func (e *exposition) healthChecker(c HealthChecker) {
	const prefix = "yoq_health_checker_"
	e.gauge(prefix+"running", "1 while the monitor runs.").flag(nil, c.Running)
	e.gauge(prefix+"tracked_endpoints", "Containers whose health is followed.").add(nil, float64(c.Tracked))
	e.gauge(prefix+"in_flight_checks", "Probes that await an answer.").count(nil, c.InFlight)
	e.gauge(prefix+"queued_checks", "Always 0: no probe waits for another.").count(nil, c.Queued)
	checks := e.counter(prefix+"checks_total", "Probes of all services.")
	checks.count(labels{"kind", "scheduled"}, c.Scheduled)
	checks.count(labels{"kind", "completed"}, c.Completed)
	e.counter(prefix+"stale_results_total", "Probes that outlived the run that they asked.").count(nil, c.Stale)
	e.counter(prefix+"queue_drops_total", "Always 0: there is no queue to drop from.").count(nil, c.Dropped)
}

func (e *exposition) certificates(s survey, leaves []certs.Leaf) {
	age := e.gauge("yoq_service_mtls_cert_age_seconds", "Time since a service's certificate was issued.")
	failures := e.counter("yoq_service_mtls_rotation_failures_total", "Failures to replace a service's certificate.")
	for _, of := range s.services {
		if i := slices.IndexFunc(leaves, func(l certs.Leaf) bool { return l.Service == certs.Service{App: of.app, Name: of.name} }); i >= 0 {
			age.add(of.labels(), s.at.Sub(time.Unix(leaves[i].Created, 0)).Truncate(time.Second).Seconds())
			failures.add(of.labels(), float64(leaves[i].RotationFailures))
		}
	}
}

func (e *exposition) alerts(s survey) {
	firing := e.gauge("yoq_service_alert_firing", "1 while an alert is firing.")
	for _, of := range s.services {
		for _, metric := range slices.Sorted(maps.Keys(alert.NewConfig(of.app, of.name, of.spec.Alerts).Thresholds)) {
			firing.flag(of.labels().and("metric", string(metric)), slices.ContainsFunc(of.alerts, func(a alert.Notice) bool { return a.Metric == metric }))
		}
	}
}

func (f *family) responses(l labels, t router.Traffic) {
	for i, n := range t.Responses {
		f.count(l.and("class", fmt.Sprint(i+1, "xx")), n)
	}
}

func (e *exposition) router(s survey) {
	const prefix = "yoq_service_l7_proxy_"
	r, proxy, listener := s.monitor.Router, s.proxy(), s.listener()
	e.gauge(prefix+"enabled", "1 if an app asks for the router.").flag(nil, proxy.Enabled)
	e.gauge(prefix+"running", "1 while the router runs.").flag(nil, r.Running)
	e.gauge(prefix+"configured_services", "Services that have routes.").add(nil, float64(proxy.Services))
	e.gauge(prefix+"routes", "Routes in force.").add(nil, float64(proxy.Routes))
	e.counter(prefix+"requests_total", "Requests that came in, whether or not a route matched.").count(nil, r.Requests)
	e.counter(prefix+"responses_total", "Responses to clients.").responses(nil, r.Traffic)
	e.counter(prefix+"retries_total", "Tries after a request's first.").count(nil, r.Retries)
	e.counter(prefix+"loop_rejections_total", "Requests refused for having been here before.").count(nil, r.LoopRejections)
	failures := e.counter(prefix+"upstream_failures_total", "Tries that got no whole response.")
	for _, kind := range []router.FailureKind{router.ConnectFailure, router.SendFailure, router.ReceiveFailure, router.OtherFailure} {
		failures.count(labels{"kind", string(kind)}, r.FailuresByKind[kind])
	}
	e.counter(prefix+"circuit_trips_total", "Times that a replica's breaker opened.").count(nil, r.CircuitTrips)
	circuits := e.gauge(prefix+"circuit_endpoints", "Replicas, by the state of their breakers.")
	for _, state := range []router.CircuitState{router.CircuitClosed, router.CircuitOpen, router.CircuitHalfOpen} {
		circuits.add(labels{"state", string(state)}, float64(r.Circuits[state]))
	}
	e.gauge(prefix+"listener_enabled", "1 if an app asks for the listener for plain HTTP.").flag(nil, listener.Enabled)
	e.gauge(prefix+"listener_running", "1 while that listens.").flag(nil, listener.Running)
	if port := e.gauge(prefix+"listener_port", "Its port."); listener.Port != nil {
		port.add(nil, float64(*listener.Port))
	}
	e.counter(prefix+"listener_accepted_connections_total", "Connections that it has accepted.").count(nil, listener.Accepted)
	e.gauge(prefix+"listener_active_connections", "Those that are open.").add(nil, float64(listener.Active))
	e.gauge(prefix+"control_plane_running", "1 while the router follows changes to apps.").flag(nil, r.Running)
	e.counter(prefix+"control_plane_passes_total", "Times that it has read them.").count(nil, r.Passes)
}

func (e *exposition) routes(s survey) {
	const prefix = "yoq_service_l7_proxy_route_"
	requests := e.counter(prefix+"requests_total", "Tries that a route has sent to a service.")
	responses := e.counter(prefix+"responses_total", "That service's responses.")
	retries := e.counter(prefix+"retries_total", "Those of the tries that were not a request's first.")
	failures := e.counter(prefix+"upstream_failures_total", "Those of the tries that got no whole response.")
	for _, leg := range s.legs() {
		l := labels{"route", leg.route.Route.Name, "service", leg.route.Service, "backend_service", leg.Service, "traffic_role", leg.role, "app", leg.route.App}
		requests.count(l, leg.Requests)
		responses.responses(l, leg.Traffic)
		retries.count(l, leg.Retries)
		failures.count(l, leg.Failures)
	}
}

// latencies gives every second of the router's bounds, each twice the last.
func (e *exposition) latencies(services []router.ServiceReport) {
	latency := e.family("yoq_service_response_seconds", "histogram", "Time until a service began to answer the router.")
	for _, s := range services {
		l, within := labels{"service", s.Service, "app", s.App}, uint64(0)
		for i, n := range s.Latency.Counts {
			within += n
			if i%2 == 0 {
				latency.addSuffixed("_bucket", l.and("le", strconv.FormatFloat(router.Bound(i).Seconds(), 'f', -1, 64)), float64(within))
			}
		}
		latency.addSuffixed("_bucket", l.and("le", "+Inf"), float64(within))
		latency.addSuffixed("_sum", l, s.Latency.Sum.Seconds())
		latency.addSuffixed("_count", l, float64(within))
	}
}
