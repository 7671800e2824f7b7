package router

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"
)

type counters struct {
	requests, retries, failures atomic.Uint64
	responses                   [5]atomic.Uint64
}

func (c *counters) responded(status int) { c.responses[min(status/100, 5)-1].Add(1) }

func (c *counters) read() Traffic {
	t := Traffic{Requests: c.requests.Load(), Retries: c.retries.Load(), Failures: c.failures.Load()}
	for i := range c.responses {
		t.Responses[i] = c.responses[i].Load()
	}
	return t
}

var failureKinds = [...]FailureKind{ConnectFailure, SendFailure, ReceiveFailure, OtherFailure}

type totals struct {
	counters
	byKind       [len(failureKinds)]atomic.Uint64
	loops, trips atomic.Uint64
}

// routeCounters outlive the tables that have their route.
type routeCounters struct {
	counters
	lastFailure atomic.Pointer[failureNote]
}

type failureNote struct {
	kind FailureKind
	at   time.Time
}

// failed counts a try that was not a mirror's.
func (r *Router) failed(rt *route, kind FailureKind) {
	r.totals.failures.Add(1)
	r.totals.byKind[slices.Index(failureKinds[:], kind)].Add(1)
	rt.counts.failures.Add(1)
	rt.counts.lastFailure.Store(&failureNote{kind, time.Now()})
}

// answers is how a service has done.
type answers struct {
	errors  atomic.Uint64
	buckets [Buckets]atomic.Uint64
	sum     atomic.Int64
}

func (a *answers) add(took time.Duration, failed bool) {
	a.buckets[bucketOf(took)].Add(1)
	a.sum.Add(int64(took))
	if failed {
		a.errors.Add(1)
	}
}

func (s *service) report() ServiceReport {
	report := ServiceReport{App: s.name.App, Service: s.name.Name, Errors: s.answers.errors.Load()}
	for i := range s.answers.buckets {
		report.Latency.Counts[i] = s.answers.buckets[i].Load()
	}
	report.Requests, report.Latency.Sum = report.Latency.Count(), time.Duration(s.answers.sum.Load())
	return report
}

func (rt *route) report() RouteReport {
	report := RouteReport{App: rt.owner.App, Service: rt.owner.Name, Route: rt.Route, Traffic: rt.counts.read(), Shadowed: rt.shadow != nil}
	if rt.shadow != nil {
		report.Degraded = "route " + rt.shadow.Name + " of " + rt.shadow.owner.String() + " matches the same requests, and gets them"
	}
	for _, b := range rt.backends {
		set := b.set.Load()
		report.Eligible += len(set.replicas)
		report.Healthy += set.healthy
		report.Backends = append(report.Backends, BackendTraffic{b.name.Name, b.counts.read()})
		if len(set.replicas) == 0 {
			report.Degraded = cmp.Or(report.Degraded, b.name.Name+" has no replica that can take requests")
		} else if !slices.ContainsFunc(set.replicas, func(p *replica) bool { return p.breaker.state() != CircuitOpen }) {
			report.Degraded = cmp.Or(report.Degraded, "the breaker of every replica of "+b.name.Name+" is open")
		}
	}
	if m := rt.mirror; m != nil {
		report.Mirror = &BackendTraffic{m.name.Name, m.counts.read()}
	}
	if note := rt.counts.lastFailure.Load(); note != nil {
		report.LastFailure, report.LastFailureAt = note.kind, note.at
	}
	return report
}

// Report reads the counters.
func (r *Router) Report() Report {
	r.mu.Lock()
	defer r.mu.Unlock()
	t := r.table.Load()
	report := Report{
		Running: len(t.routes) > 0, Passes: r.passes, Traffic: r.totals.read(),
		LoopRejections: r.totals.loops.Load(), CircuitTrips: r.totals.trips.Load(),
		FailuresByKind: map[FailureKind]uint64{}, Circuits: map[CircuitState]int{},
	}
	for i, kind := range failureKinds {
		report.FailuresByKind[kind] = r.totals.byKind[i].Load()
	}
	for _, kind := range []ListenerKind{Proxy, HTTPS, Redirect} {
		if l := r.listeners[kind]; l != nil {
			report.Listeners = append(report.Listeners, l.report())
		}
	}
	for _, rt := range t.routes {
		report.Routes = append(report.Routes, rt.report())
	}
	for _, s := range t.services {
		report.Services = append(report.Services, s.report())
		for _, p := range s.set.Load().replicas {
			report.Circuits[p.breaker.state()]++
		}
	}
	slices.SortFunc(report.Services, func(a, b ServiceReport) int {
		return cmp.Or(cmp.Compare(a.App, b.App), cmp.Compare(a.Service, b.Service))
	})
	return report
}
