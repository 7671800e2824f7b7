package api

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"time"
)

const (
	maxURIBytes    = 2 << 10
	maxHeaderBytes = 16 << 10
	maxBodyBytes   = 256 << 20 // No handler holds that much: see maxDocumentBytes.
)

var errBodyTooLarge = failure{
	status: http.StatusRequestEntityTooLarge,
	cause:  errors.New("the body is over the limit of 256 MiB; put large data in a volume or an image"),
}

// patience is how long a client may hold a connection without using it.
type patience struct {
	header time.Duration // for all of the headers
	body   time.Duration // for all of a body, or each piece of a stream
	write  time.Duration // to take each piece of an answer
	idle   time.Duration // between requests
}

var defaultPatience = patience{header: 10 * time.Second, body: time.Minute, write: time.Minute, idle: 2 * time.Minute}

// checkHead refuses what is too large by its own account.
func checkHead(r *http.Request, rt route) error {
	size := len(r.Host)
	for name, values := range r.Header {
		for _, value := range values {
			size += len(name) + len(": \r\n") + len(value)
		}
	}
	switch {
	case size > maxHeaderBytes:
		return failf(http.StatusRequestHeaderFieldsTooLarge, "the headers are over the limit of 16 KiB")
	case rt.stream:
	case len(r.RequestURI) > maxURIBytes:
		return failf(http.StatusBadRequest, "the URI is over the limit of 2 KiB")
	case r.ContentLength > maxBodyBytes:
		return errBodyTooLarge
	}
	return nil
}

// limitBody also bounds the wait for a body that no handler reads, which net/http drains.
func (s *Server) limitBody(w *response, r *http.Request, rt route) {
	if r.Body == http.NoBody {
		return // A deadline would now end net/http's watch for a hang-up, and the request with it.
	}
	extend := func() { _ = w.control.SetReadDeadline(time.Now().Add(s.patience.body)) }
	extend()
	if rt.stream {
		r.Body = &steadyBody{ReadCloser: r.Body, extend: extend}
	} else {
		r.Body = http.MaxBytesReader(w.ResponseWriter, r.Body, maxBodyBytes)
	}
}

// A steadyBody may take any time, but not stall.
type steadyBody struct {
	io.ReadCloser
	extend func()
	ended  bool
}

func (b *steadyBody) Read(p []byte) (int, error) {
	if !b.ended {
		b.extend()
	}
	n, err := b.ReadCloser.Read(p)
	b.ended = b.ended || err != nil
	return n, err
}

// A response remembers its status, and gives up on a client that stops reading.
type response struct {
	http.ResponseWriter
	control  *http.ResponseController
	patience time.Duration
	status   int
}

func newResponse(w http.ResponseWriter, patience time.Duration) *response {
	return &response{ResponseWriter: w, control: http.NewResponseController(w), patience: patience}
}

func (w *response) extend() { _ = w.control.SetWriteDeadline(time.Now().Add(w.patience)) }

func (w *response) WriteHeader(status int) {
	if status != http.StatusContinue {
		w.status = cmp.Or(w.status, status)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *response) Write(p []byte) (int, error) {
	w.status = cmp.Or(w.status, http.StatusOK)
	w.extend()
	return w.ResponseWriter.Write(p)
}

// FlushError is for [http.ResponseController].
func (w *response) FlushError() error {
	w.status = cmp.Or(w.status, http.StatusOK)
	w.extend()
	return w.control.Flush()
}

func (w *response) Unwrap() http.ResponseWriter { return w.ResponseWriter }
