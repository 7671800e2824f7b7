package router

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
)

type field struct{ name, value string }

// A header keeps the order and the case that its fields came in.
type header []field

func sameName(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }

func (h header) get(name string) string {
	for _, f := range h {
		if sameName(f.name, name) {
			return f.value
		}
	}
	return ""
}

func (h header) has(name, value string) bool {
	return slices.ContainsFunc(h, func(f field) bool { return f.value == value && sameName(f.name, name) })
}

// lists reports whether token is among the comma-separated values of a field.
func (h header) lists(name, token string) bool {
	return slices.ContainsFunc(h, func(f field) bool { return sameName(f.name, name) && listed(f.value, token) })
}

func listed(list, token string) bool {
	for item := range strings.SplitSeq(list, ",") {
		if sameName(trimSpace(item), token) {
			return true
		}
	}
	return false
}

// forgeable is true of the fields by which a proxy vouches for a request.
// CGI reads an underscore as a hyphen, and Proxy as the variable HTTP_PROXY.
func forgeable(f field) bool {
	if first := f.name[0] | 0x20; first != 'x' {
		return sameName(f.name, "Forwarded") || sameName(f.name, "Proxy")
	}
	name := strings.ReplaceAll(f.name, "_", "-")
	const prefix = "X-Forwarded-"
	return sameName(name[:min(len(name), len(prefix))], prefix) || sameName(name, "X-Real-IP")
}

// unknownLength is that of a body which ends when it ends.
const unknownLength = -1

// A body streams from one side to the other.
type body interface {
	io.Reader
	// trailer is known once Read has returned [io.EOF].
	trailer() header
}

// An upload is a request's body.
type upload interface {
	body
	// abort makes Read fail, even if it has begun in another goroutine.
	abort()
}

// A request has no field that concerns only the connection that it came on.
type request struct {
	method, target, host string
	header               header
	// upgrade is the protocol that the client would switch to.
	upgrade string
	// takesTrailers is "TE: trailers", which gRPC servers look for.
	takesTrailers bool
	// announced names the trailers of an HTTP/2 request, and then holds them.
	announced http.Header
	h2        bool

	// The body is in content unless it has to be streamed from upload.
	length  int64
	content []byte
	upload  upload

	// route is set once it is known, and key if that has several backends.
	route *route
	key   uint64

	origin
	client client
	ctx    context.Context
}

// origin is where a request came from.
type origin struct {
	ip     string
	secure bool
}

func (o origin) scheme() string {
	if o.secure {
		return "https"
	}
	return "http"
}

func (o origin) defaultPort() string {
	if o.secure {
		return "443"
	}
	return "80"
}

// repeatable reports whether a replica may be sent what another has perhaps acted on.
func (req *request) repeatable() bool {
	switch req.method {
	case http.MethodGet, http.MethodHead, http.MethodPut, http.MethodDelete, http.MethodOptions, http.MethodTrace:
		return req.upload == nil
	}
	return false
}

// grpc is true of gRPC-Web too.
func (req *request) grpc() bool {
	return req.method == http.MethodPost && strings.HasPrefix(req.header.get("Content-Type"), "application/grpc")
}

type response struct {
	status int
	reason string
	header header
	// length is as stated, even if there is no body, as after HEAD.
	length int64
	body   download
	// switched is the connection that now speaks upgrade, after a 101.
	switched *upstream
	upgrade  string
}

// bodiless reports whether a response has no body, whatever its header says.
func bodiless(method string, status int) bool {
	return method == http.MethodHead || status == http.StatusNoContent || status == http.StatusNotModified
}

// A download is a response's body.
type download interface {
	body
	// arrived reports whether Read has something to return at once.
	arrived() bool
	// finish must be called once. It keeps the connection if that can serve again.
	finish()
	// empty is set if the response cannot have a body.
	empty() bool
}

// A client is the side that a request came from.
type client interface {
	// proceed says that the request's body is wanted.
	proceed()
	respond(*response) error
	gone() bool
}

// refusal is a response of the router's own.
func refusal(req *request, status int, why string) *response {
	text := "yoq: " + why + "\n"
	return &response{
		status: status, reason: http.StatusText(status), length: int64(len(text)),
		header: header{{"Content-Type", "text/plain; charset=utf-8"}, {"X-Content-Type-Options", "nosniff"}},
		body:   ownText{strings.NewReader(text), req.method == http.MethodHead},
	}
}

type ownText struct {
	io.Reader
	omitted bool
}

func (ownText) trailer() header { return nil }
func (ownText) arrived() bool   { return true }
func (ownText) finish()         {}
func (t ownText) empty() bool   { return t.omitted }
