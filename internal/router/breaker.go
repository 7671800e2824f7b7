package router

import (
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// A breaker keeps requests from a replica that has failed several in a row.
type breaker struct {
	// failures is read without the lock, which a sound replica so never costs.
	failures atomic.Int32

	mu sync.Mutex
	// until is 0 while it is closed. Once that has passed, one trial is let through.
	until time.Duration
	trial bool
	// status is that of the last failure, or 0 if there was no response.
	status int
}

func (b *breaker) admit(rt *route) bool {
	if b.failures.Load() == 0 {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.until == 0 {
		return true
	} else if clock() < b.until {
		return false
	}
	// If the trial's client leaves, there is another after this.
	b.until, b.trial = clock()+milliseconds(rt.BreakerTimeoutMS), true
	return true
}

// record takes a response's status, or 0 for none. It reports whether that has opened the breaker.
func (b *breaker) record(rt *route, status int) (tripped bool) {
	failed := status == 0 || status >= 500
	if !failed && b.failures.Load() == 0 {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !failed {
		b.failures.Store(0)
		b.until, b.trial = 0, false
		return false
	}
	b.status = status
	if tripped = b.trial || b.until == 0 && int(b.failures.Add(1)) >= rt.BreakerThreshold; tripped {
		b.until, b.trial = clock()+milliseconds(rt.BreakerTimeoutMS), false
	}
	return tripped
}

// answering reports whether the last failure spoke of a request, and not of the server.
func (b *breaker) answering() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.status != 0 && (b.status < http.StatusBadGateway || b.status > http.StatusGatewayTimeout)
}

func (b *breaker) state() CircuitState {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.until == 0:
		return CircuitClosed
	case b.trial || clock() >= b.until:
		return CircuitHalfOpen
	}
	return CircuitOpen
}
