package router

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	// maxHeld is the longest body that is read before it is sent, so that it can be sent again.
	maxHeld = 64 << 10
	// spareTries are for what is no fault of the request's, and are not taken from a route's retries.
	spareTries = 2
	// viaField has the mark of each route that a request has taken.
	viaField = "X-Yoq-Via"
)

// serve answers a request. After an error, the client must be told that the answer is not whole.
func (r *Router) serve(req *request) error {
	r.totals.requests.Add(1)
	status, why := r.admit(req)
	rt := req.route
	if rt != nil {
		rt.counts.requests.Add(1)
	}
	if status == 0 && req.hold() != nil {
		status, why = http.StatusBadRequest, errUpload.Error()
	}
	if status != 0 {
		return r.refuse(req, rt, status, why)
	}
	if rt.mirror != nil && req.upgrade == "" {
		defer r.mirror(req)()
	}
	resp, b, f := r.forward(req)
	if f != nil && errors.Is(f.cause, errGone) {
		return f.cause
	} else if f != nil {
		status, why = f.refusal()
		return r.refuse(req, rt, status, why)
	}
	defer resp.body.finish()
	r.totals.responded(resp.status)
	rt.counts.responded(resp.status)
	err := req.client.respond(resp)
	if err != nil && fromSource(err) && !errors.Is(err, errGone) && req.ctx.Err() == nil {
		r.failed(rt, ReceiveFailure)
		b.counts.failures.Add(1)
	}
	return err
}

func (r *Router) refuse(req *request, rt *route, status int, why string) error {
	if r.totals.responded(status); rt != nil {
		rt.counts.responded(status)
	}
	return req.client.respond(refusal(req, status, why))
}

// admit finds a request's route and makes it ready to be sent, or gives a status to refuse it with.
func (r *Router) admit(req *request) (status int, why string) {
	if !isToken(req.method) || req.method == http.MethodConnect || !madeOf(req.host, ".-_:[]") ||
		!strings.HasPrefix(req.target, "/") || !isText(req.target) || strings.ContainsAny(req.target, " \t#") {
		return http.StatusBadRequest, "the method, the host or the path is malformed"
	}
	t, host := r.table.Load(), parseHost(req.host)
	// The other routes may be meant for a listener that fewer can reach.
	if req.secure && !t.secures(host.name) {
		return http.StatusMisdirectedRequest, "no service has this host as its tls.domain"
	}
	req.header = append(slices.DeleteFunc(req.header, forgeable),
		field{"X-Forwarded-For", req.ip}, field{"X-Forwarded-Host", req.host}, field{"X-Forwarded-Proto", req.scheme()})
	sent, _, _ := strings.Cut(req.target, "?")
	path := canonicalPath(sent)
	rt := t.match(req, host, path)
	if req.route = rt; rt == nil {
		return http.StatusNotFound, "no route matches this request"
	}
	if req.header.lists(viaField, rt.mark) {
		r.totals.loops.Add(1)
		return http.StatusLoopDetected, "this request has come back to the route that it took"
	}
	req.header = append(req.header, field{viaField, rt.mark})
	if len(rt.backends) > 1 {
		req.key = keyOf(req.ip, req.method, host.name, req.target, req.header.get("X-Request-Id"))
	}
	climbing := climbs(path)
	if rt.rewrite != "" {
		path = rewritten(path, rt.prefix, rt.rewrite)
		req.target, climbing = path+req.target[len(sent):], climbing || climbs(path)
	}
	if climbing {
		return http.StatusBadRequest, "the path has a . or .. segment"
	}
	return 0, ""
}

// hold reads a short body.
func (req *request) hold() error {
	if req.upload == nil {
		return nil
	}
	if req.client.proceed(); req.length == unknownLength || req.length > maxHeld {
		return nil
	}
	req.content = make([]byte, req.length)
	_, err := io.ReadFull(req.upload, req.content)
	req.upload = nil
	return err
}

// timeout is 0 for gRPC, where a stream may be silent for long and cannot be told from a call.
func (req *request) timeout() time.Duration {
	if req.grpc() {
		return 0
	}
	return milliseconds(req.route.RequestTimeoutMS)
}

func (req *request) hostFor(p *replica) string {
	if req.route.PreserveHost && req.host != "" {
		return req.host
	}
	return p.service.name.Name
}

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

func (f *failure) clients() bool { return errors.Is(f.cause, errGone) || errors.Is(f.cause, errUpload) }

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
		case f.clients():
			return nil, b, f
		default:
			if r.failed(rt, f.kind); !errors.Is(f.cause, errNoReplica) {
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
	case f.clients():
		return nil, p, f
	default:
		if b.counts.failures.Add(1); p != nil {
			p.judge(req.route, 0, f.cause)
		}
	}
	b.answers.add(clock()-began, f != nil || resp.status >= 500)
	return resp, p, f
}
