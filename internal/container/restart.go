package container

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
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

// ParseSignal parses a number or a name, in any case and with or without "SIG".
func ParseSignal(s string) (unix.Signal, error) {
	const firstRealTime, last = 34, 64 // as glibc numbers them
	name := "SIG" + strings.TrimPrefix(strings.ToUpper(s), "SIG")
	n, err := strconv.Atoi(s)
	if offset, ok := strings.CutPrefix(name, "SIGRTMIN"); ok && (offset == "" || offset[0] == '+') {
		n, err = strconv.Atoi("0" + strings.TrimPrefix(offset, "+"))
		n += firstRealTime
	} else if err != nil {
		n, err = int(unix.SignalNum(name)), nil
	}
	if err != nil || n < 1 || n > last {
		return 0, fmt.Errorf("unknown signal %q; use a name such as TERM, or a number from 1 to %d", s, last)
	}
	return unix.Signal(n), nil
}
