package container

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// RestartWhen says which exits are followed by a restart.
type RestartWhen string

// A container that a user stopped is not restarted under any of these.
const (
	Never     RestartWhen = "no"
	Always    RestartWhen = "always"
	OnFailure RestartWhen = "on-failure"
)

// RestartPolicy says whether a container that has exited is started again.
type RestartPolicy struct {
	When  RestartWhen `json:"when"`
	Limit int         `json:"limit,omitempty"` // of restarts; zero for none
}

// ParseRestartPolicy parses the value of --restart.
func ParseRestartPolicy(s string) (RestartPolicy, error) {
	when, limit, limited := strings.Cut(s, ":")
	p := RestartPolicy{When: RestartWhen(when)}
	switch {
	case s == "unless-stopped":
		return RestartPolicy{When: Always}, nil
	case !limited && (p.When == Never || p.When == Always || p.When == OnFailure):
		return p, nil
	case p.When == OnFailure:
		var err error
		if p.Limit, err = strconv.Atoi(limit); err == nil && p.Limit >= 0 {
			return p, nil
		}
	}
	return p, fmt.Errorf("unknown restart policy %q; use no, always, unless-stopped or on-failure[:COUNT]", s)
}

// Wants reports whether an exit with code, after so many restarts, calls for another.
func (p RestartPolicy) Wants(code, restarts int) bool {
	return p.When == Always || p.When == OnFailure && code != 0 && (p.Limit == 0 || restarts < p.Limit)
}

// NextBackoff returns how long to wait before a restart. The wait doubles from
// a second to thirty, and starts over after a run that lasted.
func NextBackoff(last, ran time.Duration) time.Duration {
	if ran >= 10*time.Second {
		last = 0
	}
	return min(max(2*last, time.Second), 30*time.Second)
}
