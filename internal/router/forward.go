package router

import (
	"cmp"
	"errors"
	"net/http"
)

// spareTries are for what is no fault of the request's, and are not taken from a route's retries.
const spareTries = 2

// keyOf is FNV-1a, which is the same in every process.
func keyOf(parts ...string) uint64 {
	const prime = 1099511628211
	key := uint64(14695981039346656037)
	for _, part := range parts {
		for i := range len(part) {
			key = (key ^ uint64(part[i])) * prime
		}
		key *= prime
	}
	return key
}

// pick depends on nothing but its arguments, except that a retry passes over a backend with no replica.
func (rt *route) pick(key uint64, retry int) *backend {
	// SplitMix64's steps, as FNV's low bits are poor.
	key += uint64(retry) * 0x9e3779b97f4a7c15
	key = (key ^ key>>30) * 0xbf58476d1ce4e5b9
	key = (key ^ key>>27) * 0x94d049bb133111eb
	i := 0
	for point := int((key ^ key>>31) % 100); i < len(rt.backends)-1 && point >= rt.backends[i].weight; i++ {
		point -= rt.backends[i].weight
	}
	for n := 0; retry > 0 && n < len(rt.backends) && len(rt.backends[i].set.Load().replicas) == 0; n++ {
		i = (i + 1) % len(rt.backends)
	}
	return rt.backends[i]
}

var (
	errGone      = errors.New("the client has gone")
	errUpload    = errors.New("the request's body is malformed or incomplete")
	errTimeout   = errors.New("the service did not answer in time")
	errNoReplica = errors.New("the service has no replica that can take requests")
)

// A failure is a try that got no response.
type failure struct {
	kind  FailureKind
	cause error
}

// unsent reports whether the replica cannot have seen any of the request.
func (f *failure) unsent() bool { return f.kind == ConnectFailure || f.kind == OtherFailure }

// byClient reports whether the client is at fault, and not the replica.
func (f *failure) byClient() bool {
	return errors.Is(f.cause, errGone) || errors.Is(f.cause, errUpload)
}

// refusal tells a stranger nothing of the replicas.
func (f *failure) refusal() (status int, why string) {
	switch {
	case errors.Is(f.cause, errUpload):
		return http.StatusBadRequest, f.cause.Error()
	case errors.Is(f.cause, errTimeout):
		return http.StatusGatewayTimeout, f.cause.Error()
	case errors.Is(f.cause, errNoReplica):
		return http.StatusServiceUnavailable, f.cause.Error()
	case f.kind == ConnectFailure:
		return http.StatusBadGateway, "the service could not be reached"
	}
	return http.StatusBadGateway, "the service gave no valid response"
}

// forward tries until there is a response to pass on, or nothing more may be done.
func (r *Router) forward(req *request) (*response, *backend, *failure) {
	rt := req.route
	var last *replica
	var reason *failure
	for retries, spare := 0, spareTries; ; {
		b := rt.pick(req.key, retries)
		resp, p, f := b.try(req, last)
		last = p
		switch {
		case f == nil && (resp.status < 500 || !rt.RetryOn5xx || retries == rt.Retries || !req.repeatable()):
			return resp, b, nil
		case f == nil && len(rt.backends) == 1 && !b.hasCandidate(): // Its own words are better than our 503.
			return resp, b, nil
		case f == nil:
			resp.body.finish()
			retries++
		case f.byClient():
			return nil, b, f
		default:
			r.failed(rt, f.kind)
			if !errors.Is(f.cause, errNoReplica) {
				reason = f
			}
			if f.kind == ConnectFailure && spare > 0 && b.hasOther(p) {
				spare--
			} else if retries < rt.Retries && (f.unsent() || req.repeatable()) {
				retries++
			} else {
				return nil, b, cmp.Or(reason, f)
			}
		}
		r.totals.retries.Add(1)
		rt.counts.retries.Add(1)
		b.counts.retries.Add(1)
	}
}

// try sends a request to one replica, and to another than last if there is one.
func (b *backend) try(req *request, last *replica) (resp *response, p *replica, f *failure) {
	began := clock()
	b.counts.requests.Add(1)
	for {
		if p = b.choose(req, last); p == nil {
			f = &failure{OtherFailure, errNoReplica}
			break
		}
		if resp, f = p.roundTrip(req); f == nil || !f.unsent() || !p.retired.Load() {
			break
		}
	}
	switch {
	case f == nil:
		b.counts.responded(resp.status)
		p.judge(req.route, resp.status, nil)
	case f.byClient():
		return nil, p, f
	default:
		b.counts.failures.Add(1)
		if p != nil {
			p.judge(req.route, 0, f.cause)
		}
	}
	b.answers.add(clock()-began, f != nil || resp.status >= 500)
	return resp, p, f
}
