package probe

import (
	"errors"
	"time"

	"yoq/internal/container"
)

// State is a verdict on a running container.
type State string

// The states. Only a healthy container gets traffic.
const (
	Starting  State = "starting"
	Healthy   State = "healthy"
	Unhealthy State = "unhealthy"
)

// Health is what the probes of one run have shown.
type Health struct {
	State State `json:"state"`
	// Failures counts those in a row, and Cause is the latest's.
	Failures int    `json:"failures"`
	Cause    string `json:"cause,omitempty"`
	// Announced is set once the program has said READY=1.
	Announced bool `json:"announced,omitempty"`
}

// After returns the health after a probe that began at this age of the run. A
// starting container is asked more often than the interval, so that it gets
// traffic soon; it is given no less time for that.
func (h Health) After(p container.Probe, age time.Duration, failure error) Health {
	if failure == nil {
		return Health{State: Healthy, Announced: h.Announced}
	}
	h.Cause = failure.Error()
	if _, exposed := errors.AsType[Exposure](failure); exposed { // No wait would mend it.
		h.Failures = p.Retries
	} else if h.State != Starting || age >= p.StartPeriod+time.Duration(h.Failures+1)*p.Interval {
		h.Failures = min(h.Failures+1, p.Retries)
	}
	if h.Failures >= p.Retries {
		h.State = Unhealthy
	}
	return h
}

// Pause returns how long to wait for the next probe.
func (h Health) Pause(p container.Probe, age time.Duration) time.Duration {
	if h.State != Starting {
		return p.Interval
	}
	least := 10 * time.Millisecond
	if p.Kind == container.ExecProbe { // It competes with the program that is starting.
		least = 100 * time.Millisecond
	}
	return min(max(age/4, least), 2*time.Second, p.Interval)
}
