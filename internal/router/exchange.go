package router

import (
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
	r.totals.responded(status)
	if rt != nil {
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
	req.route = rt
	if rt == nil {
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
		req.target = path + req.target[len(sent):]
		climbing = climbing || climbs(path)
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
	req.client.proceed()
	if req.length == unknownLength || req.length > maxHeld {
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
