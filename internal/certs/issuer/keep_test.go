package issuer

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"golang.org/x/crypto/acme"
)

func TestBackoffKeepsWithinTheServersLimits(t *testing.T) {
	var elapsed time.Duration
	for failures := 1; failures < 100; failures++ {
		wait := backoff(failures, errors.New("refused"))
		if elapsed += wait; wait < firstBackoff || wait > lastBackoff || failures >= 4 && elapsed < time.Hour {
			t.Fatalf("after %d failures it waits %s, and %s in all", failures, wait, elapsed)
		}
	}
	limited := &acme.Error{ProblemType: "urn:ietf:params:acme:error:rateLimited", Header: http.Header{"Retry-After": {"86400"}}}
	if wait := backoff(1, explain(limited)); wait != 24*time.Hour {
		t.Errorf("told to wait a day, it waits %s", wait)
	}
}
