package registry

import (
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"syscall"
	"time"

	"yoq/internal/wait"
)

const (
	maxRetries = 5
	// maxRetryAfter is the longest wait a registry may ask for. Beyond it the
	// user is better served by an error.
	maxRetryAfter = time.Minute
)

// firstBackoff doubles with each retry. Tests shorten it.
var firstBackoff = 200 * time.Millisecond

// retryTransport repeats a request that met overload, or a dropped or stalled connection.
// A server that is not there at all is reported at once.
type retryTransport struct{ next http.RoundTripper }

func (t retryTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	for retry := 0; ; retry++ {
		resp, err := t.next.RoundTrip(req)
		pause := backoff(retry)
		if err == nil {
			pause = max(pause, retryAfter(resp))
		}
		if retry == maxRetries || pause > maxRetryAfter || !transient(resp, err) {
			return resp, err
		}
		if err == nil {
			discard(resp)
		}
		if err := wait.For(req.Context(), pause); err != nil {
			return nil, err
		}
		if req, err = replay(req); err != nil {
			return nil, err
		}
	}
}

func transient(resp *http.Response, err error) bool {
	if err != nil {
		return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, errSendStalled) ||
			errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
	}
	switch code := resp.StatusCode; code {
	case http.StatusRequestTimeout, http.StatusTooManyRequests:
		return true
	default:
		return code >= 500 && code != http.StatusNotImplemented
	}
}

// backoff is jittered, so that parallel transfers do not return all at once.
func backoff(retry int) time.Duration {
	d := firstBackoff << retry
	return d + rand.N(d/2)
}

func retryAfter(resp *http.Response) time.Duration {
	value := resp.Header.Get("Retry-After")
	if seconds, err := strconv.ParseInt(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if t, err := http.ParseTime(value); err == nil {
		return time.Until(t)
	}
	return 0
}
