package engine

import (
	"cmp"
	"maps"
	"sync"
	"time"

	"yoq/internal/container"
	"yoq/internal/probe"
)

// ProbeCounts is what one process has done to check containers' health.
type ProbeCounts struct {
	// Services is by "APP/SERVICE", and Endpoints by container id.
	Services  map[string]ServiceProbes  `json:"services"`
	Endpoints map[string]EndpointProbes `json:"endpoints"`
}

// ServiceProbes counts those of a service's replicas. One that has begun is in
// flight until it is completed, or is stale because its run has ended meanwhile.
type ServiceProbes struct {
	Begun     uint64 `json:"begun"`
	Completed uint64 `json:"completed"`
	Stale     uint64 `json:"stale"`
	// Latency is that of the last to be completed.
	Latency time.Duration `json:"latency_ns"`
}

// EndpointProbes follows one container across its runs.
type EndpointProbes struct {
	// Runs is how many of them are being followed: 0 or 1, but for a moment.
	Runs int `json:"runs"`
	// Flaps counts its changes between healthy and unhealthy, and Changed is
	// the time of the last change of any kind.
	Flaps   uint64    `json:"flaps"`
	Changed time.Time `json:"changed,omitzero"`

	left time.Time
}

// ProbeCounts returns what [Engine.CheckHealth] has done in this process.
func (e *Engine) ProbeCounts() ProbeCounts {
	e.probes.mu.Lock()
	defer e.probes.mu.Unlock()
	return ProbeCounts{maps.Clone(e.probes.Services), maps.Clone(e.probes.Endpoints)}
}

type probeTally struct {
	mu sync.Mutex
	ProbeCounts
}

func update[V any](mu *sync.Mutex, m *map[string]V, key string, change func(*V)) {
	mu.Lock()
	defer mu.Unlock()
	if *m == nil {
		*m = map[string]V{}
	}
	v := (*m)[key]
	change(&v)
	(*m)[key] = v
}

// track notes that a run is being followed, until done is called.
func (t *probeTally) track(id string) (done func()) {
	const remembered = 2 * time.Minute // Longer than any back-off.
	update(&t.mu, &t.Endpoints, id, func(p *EndpointProbes) { p.Runs++ })
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.Endpoints, func(_ string, p EndpointProbes) bool { return p.Runs == 0 && time.Since(p.left) > remembered })
	return func() {
		update(&t.mu, &t.Endpoints, id, func(p *EndpointProbes) { p.Runs, p.left = p.Runs-1, time.Now() })
	}
}

// begin notes a probe, which is in flight until end is called.
func (t *probeTally) begin(role *container.Role) (end func(stale bool)) {
	role = cmp.Or(role, new(container.Role))
	key, began := role.App+"/"+role.Name, time.Now()
	update(&t.mu, &t.Services, key, func(p *ServiceProbes) { p.Begun++ })
	return func(stale bool) {
		update(&t.mu, &t.Services, key, func(p *ServiceProbes) {
			if stale {
				p.Stale++
			} else {
				p.Completed, p.Latency = p.Completed+1, time.Since(began)
			}
		})
	}
}

func (t *probeTally) change(id string, from, to probe.State) {
	if from == to {
		return
	}
	update(&t.mu, &t.Endpoints, id, func(p *EndpointProbes) {
		p.Changed = time.Now()
		if from != probe.Starting {
			p.Flaps++
		}
	})
}
