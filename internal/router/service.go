package router

import (
	"slices"
	"sync/atomic"
	"time"

	"yoq/internal/certs"
)

type service struct {
	router  *Router
	name    certs.Service
	set     atomic.Pointer[replicaSet]
	turn    atomic.Uint32
	answers answers
}

type replicaSet struct {
	replicas []*replica
	healthy  int
	// emptied is when the last replica left, if ever.
	emptied  time.Duration
	replaced chan struct{}
}

func newService(r *Router, name certs.Service) *service {
	s := &service{router: r, name: name}
	s.set.Store(&replicaSet{replaced: make(chan struct{})})
	return s
}

func (s *service) update(spec Service) {
	old := s.set.Load()
	next := &replicaSet{healthy: spec.Healthy, emptied: old.emptied, replaced: make(chan struct{})}
	leaving := map[Replica]*replica{}
	for _, p := range old.replicas {
		leaving[p.Replica] = p
	}
	for _, wanted := range spec.Replicas {
		p := leaving[wanted]
		delete(leaving, wanted)
		if p == nil {
			p = &replica{Replica: wanted, service: s, dialing: make(chan struct{}, 1)}
		}
		next.replicas = append(next.replicas, p)
	}
	if len(next.replicas) == 0 && len(old.replicas) > 0 {
		next.emptied = clock()
	}
	s.set.Store(next) // First, so that whoever finds one retired chooses another.
	close(old.replaced)
	for _, p := range leaving {
		p.retire()
	}
}

// choose takes the replicas in turn. It returns nil if none can be tried.
func (s *service) choose(req *request, last *replica) *replica {
	all := s.await(req)
	if len(all) == 0 {
		return nil
	}
	first := int(s.turn.Add(1) % uint32(len(all)))
	for i := range all {
		if p := all[(first+i)%len(all)]; p != last && p.breaker.admit(req.route) {
			return p
		}
	}
	if slices.Contains(all, last) && last.breaker.admit(req.route) {
		return last
	}
	// One broken page must not take a whole site down.
	for i := range all {
		if p := all[(first+i)%len(all)]; p.breaker.answering() {
			return p
		}
	}
	return nil
}

// await bridges a short gap between one replica and the next.
func (s *service) await(req *request) []*replica {
	for {
		set := s.set.Load()
		if len(set.replicas) > 0 || set.emptied == 0 {
			return set.replicas
		}
		select {
		case <-set.replaced:
		case <-req.ctx.Done():
			return nil
		case <-time.After(set.emptied + milliseconds(req.route.ConnectTimeoutMS) - clock()):
			return nil
		}
	}
}

func (s *service) hasCandidate() bool { return s.hasOther(nil) }

func (s *service) hasOther(than *replica) bool {
	return slices.ContainsFunc(s.set.Load().replicas, func(p *replica) bool {
		return p != than && (p.breaker.state() != CircuitOpen || p.breaker.answering())
	})
}
