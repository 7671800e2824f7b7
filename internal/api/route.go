package api

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// A handler either writes an answer, or returns an error for [refuse] to write.
// An error after the answer has begun breaks the connection.
type handler func(http.ResponseWriter, *http.Request) error

// A route is one method on one kind of path. GET serves HEAD too, unless that has a row.
type route struct {
	method string
	// pattern is a path in which {name} stands for one segment and a last {name...} for
	// all the rest, even none. [http.Request.PathValue] has them decoded. Unlike
	// [http.ServeMux] we neither clean nor redirect: "a//b" is a good key in S3.
	pattern string
	scope   Scope
	handle  handler
	// audit, if set, is the action in the audit log. The target is the path's
	// values, unless the handler calls [setTarget]. A client that hangs up does not
	// then end the request's context, unless the route streams.
	audit string
	// stream lifts the limits on the URI's size and on the body's size and total
	// time. The client must still keep sending.
	stream bool

	// In a cluster, led has the leader answer, and agents says whether the join token will do.
	led    bool
	agents agentAccess
	index  int // in the table
}

type agentAccess int

const (
	noAgents agentAccess = iota
	agentsToo
	agentsOnly
)

// led marks routes that are about apps or the cluster, and not about the server's own host.
func led(routes ...route) []route {
	for i := range routes {
		routes[i].led = true
	}
	return routes
}

// match finds a request's route, and sets its path values.
func (s *Server) match(r *http.Request) (route, error) {
	var found route
	var values []pathValue
	var allowed []string
	path := r.URL.EscapedPath()
	for i, candidate := range s.table {
		candidate.index = i
		v, ok := candidate.bind(path)
		if !ok {
			continue
		}
		allowed = append(allowed, candidate.method)
		if candidate.method == http.MethodGet {
			allowed = append(allowed, http.MethodHead)
		}
		if candidate.method == r.Method {
			found, values = candidate, v
			break
		} else if candidate.method == http.MethodGet && r.Method == http.MethodHead && found.handle == nil {
			found, values = candidate, v
		}
	}
	switch {
	case len(allowed) == 0:
		return found, failf(http.StatusNotFound, "no route has the path %s; GET /openapi.yaml lists them", clip(path))
	case found.handle == nil:
		slices.Sort(allowed)
		allow := strings.Join(slices.Compact(allowed), ", ")
		return found, failf(http.StatusMethodNotAllowed, "this path takes only %s", allow).with("Allow", allow)
	}
	var target []string
	for _, v := range values {
		r.SetPathValue(v.name, v.value)
		target = append(target, v.value)
	}
	setTarget(r, strings.Join(target, "/"))
	return found, nil
}

type pathValue struct{ name, value string }

// bind splits a path before it decodes it, so %2F is part of a value.
func (rt route) bind(path string) (values []pathValue, ok bool) {
	more := true
	for want := range strings.SplitSeq(rt.pattern, "/") {
		if !more {
			return nil, false
		}
		name, variable := strings.CutPrefix(strings.TrimSuffix(want, "}"), "{")
		name, rest := strings.CutSuffix(name, "...")
		segment := path
		more = false
		if !rest {
			segment, path, more = strings.Cut(path, "/")
		}
		value, err := url.PathUnescape(segment)
		if err != nil || !variable && value != want || variable && !rest && value == "" {
			return nil, false
		}
		if variable {
			values = append(values, pathValue{name, value})
		}
	}
	return values, !more
}
