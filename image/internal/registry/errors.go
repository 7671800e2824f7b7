package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"unicode"

	"github.com/google/go-containerregistry/pkg/v1/remote/transport"
)

// A failure puts a one-line message with a remedy in place of its cause's.
type failure struct {
	message string
	cause   error
}

func (f *failure) Error() string { return f.message }
func (f *failure) Unwrap() error { return f.cause }

// settingsError marks a fault in the user's files, which explains itself.
type settingsError struct{ error }

func (e settingsError) Unwrap() error { return e.error }

// explain rewords an error from the network or the registry for the user.
func (c *Client) explain(err error) error {
	say := func(format string, args ...any) error { return &failure{fmt.Sprintf(format, args...), err} }

	if e, ok := errors.AsType[settingsError](err); ok {
		return e
	}
	if e, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return say("%s: %s; put its authority's certificate in /etc/docker/certs.d/%s/ca.crt or the same under ~/.docker",
			c.host, oneLine(e.Err.Error()), c.host)
	}
	if e, ok := errors.AsType[*transport.Error](err); ok {
		return say("%s", c.describeStatus(e))
	}
	if errors.Is(err, context.Canceled) {
		return context.Canceled
	}
	if errors.Is(err, io.EOF) { // Passed on, it would be taken for the end of a blob.
		return &failure{c.host + " closes the connection without an answer; check the port and HTTPS_PROXY, or try again", io.ErrUnexpectedEOF}
	}
	if e, ok := errors.AsType[*net.OpError](err); ok && e.Op != "remote error" {
		return say("cannot reach %s: %v; check the name, the network and HTTPS_PROXY", c.host, e)
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok && !c.wire.endpoint.allowsHTTP(c.host) {
		return plainHTTPError(c.host)
	}
	if errors.Is(err, http.ErrSchemeMismatch) && !c.wire.endpoint.allowsHTTP(c.host) {
		return plainHTTPError(c.host)
	}
	cause := err
	if e, ok := errors.AsType[*url.Error](err); ok {
		cause = e.Err // The URL is long, and may be signed.
	}
	return say("%s: %s", c.host, oneLine(cause.Error()))
}

func (c *Client) describeStatus(e *transport.Error) string {
	reason := fmt.Sprintf("%d %s", e.StatusCode, http.StatusText(e.StatusCode))
	if len(e.Errors) > 0 && e.Errors[0].Message != "" {
		reason = oneLine(e.Errors[0].Message)
	}
	switch code := e.StatusCode; {
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		return fmt.Sprintf("access denied by %s (%s); check the name, or run `yoq login %s`", c.host, reason, c.host)
	case code == http.StatusNotFound && c.repo == "":
		return fmt.Sprintf("%s is not a registry (%s); check the host and port", c.host, reason)
	case code == http.StatusNotFound:
		return fmt.Sprintf("not found on %s (%s); check the name and tag", c.host, reason)
	case code == http.StatusTooManyRequests:
		return fmt.Sprintf("%s is limiting requests (%s); wait, log in, or set %s", c.host, reason, mirrorsVariable)
	case code >= 500:
		return fmt.Sprintf("%s keeps failing (%s); try again later", c.host, reason)
	}
	return fmt.Sprintf("%s refused the request (%s)", c.host, reason)
}

// status returns the HTTP status behind err, or 0 if there was no answer.
func status(err error) int {
	if e, ok := errors.AsType[*transport.Error](err); ok {
		return e.StatusCode
	}
	return 0
}

func denied(err error) bool {
	return status(err) == http.StatusUnauthorized || status(err) == http.StatusForbidden
}

// oneLine makes a stranger's text short, and safe to print on a terminal.
func oneLine(untrusted string) string {
	words := strings.FieldsFunc(untrusted, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) })
	return fmt.Sprintf("%.300s", strings.Join(words, " "))
}
