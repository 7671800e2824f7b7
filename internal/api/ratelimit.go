package api

import (
	"errors"
	"maps"
	"net/http"
	"net/netip"
	"sync"
	"time"
)

// strangersPerSecond is both the rate and the burst of an address's requests that have no valid token.
const strangersPerSecond = 50

var errTooMany = failure{
	status: http.StatusTooManyRequests, name: "Retry-After", value: "1",
	cause: errors.New("too many requests without a valid token; slow down, or send one"),
}

// A limiter is a leaky bucket for each address, kept as the time when it will be empty.
type limiter struct {
	mu    sync.Mutex
	empty map[netip.Addr]time.Time
	swept time.Time
}

func (l *limiter) allow(remote string, now time.Time) bool {
	from, _ := netip.ParseAddrPort(remote) // Those with no address share a bucket.
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.empty == nil {
		l.empty = map[netip.Addr]time.Time{}
	}
	if now.Sub(l.swept) > time.Second {
		maps.DeleteFunc(l.empty, func(_ netip.Addr, empty time.Time) bool { return empty.Before(now) })
		l.swept = now
	}
	level := max(l.empty[from.Addr()].Sub(now), 0) + time.Second/strangersPerSecond
	if level > time.Second {
		return false
	}
	l.empty[from.Addr()] = now.Add(level)
	return true
}
