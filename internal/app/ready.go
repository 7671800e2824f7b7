package app

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/rollout"
	"yoq/internal/wait"
)

const (
	// patience is the least that a replica is given to turn healthy, or to
	// listen where its predecessor did, unless its service sets a timeout.
	patience = 10 * time.Second
	// settling is how long a replacement with nothing to check must stay up.
	settling = 300 * time.Millisecond
	// glance is the time between looks at a container's sockets, which announce nothing.
	glance = 10 * time.Millisecond
)

// readiness says what to wait for.
type readiness struct {
	// timeout, if set, is waited out even if the container is found unhealthy.
	timeout time.Duration
	// listening has a container with no check listen on ports, or else on those that it publishes.
	listening bool
	ports     map[uint16]bool
}

// check waits until a target can be depended on.
func (d *deployment) check(ctx context.Context, r rollout.Rollout, t rollout.Target) error {
	o, err := d.occupants(ctx, t)
	if err != nil {
		return err
	} else if o.ours == nil {
		return errRemoved
	}
	if t.Kind == string(container.Worker) {
		return d.awaitSuccess(ctx, *o.ours)
	}
	if t.Joins {
		return d.join(ctx, *o.ours)
	}
	want := readiness{listening: t.Batched && !d.Quick}
	if o.old != nil && want.listening {
		want.ports = d.site.Listening(ctx, *o.old)
	}
	if timeout := d.templates[t.Name].service.Rollout.HealthTimeout; timeout != nil && *timeout > 0 {
		want.timeout = max(time.Duration(*timeout), r.Policy.Timeout)
	} else if needs := func(n rollout.Need) bool { return n.Name == t.Name }; timeout != nil &&
		!slices.ContainsFunc(r.Targets, func(other rollout.Target) bool { return slices.ContainsFunc(other.Needs, needs) }) {
		return nil
	}
	return d.awaitReady(ctx, o.ours.ID, want)
}

// join gives a replica traffic once it listens as the others do.
func (d *deployment) join(ctx context.Context, c engine.Container) error {
	var ports map[uint16]bool
	if sibling, err := d.Replica(ctx, d.app, c.Config.Role.Name, 0); err == nil {
		ports = d.site.Listening(ctx, sibling)
	}
	if len(ports) > 0 {
		if err := d.awaitListening(ctx, c, ports); err != nil {
			return err
		}
	}
	return d.restage(ctx, c, container.Current)
}

var errRemoved = rollout.Failure{Reason: rollout.ProcessFailed, Detail: "its container was removed"}

func ending(c engine.Container) string {
	if c.OOMKilled {
		return "ran out of memory"
	}
	return fmt.Sprint("exited with status ", c.ExitCode)
}

func exited(c engine.Container) error {
	return rollout.Failure{Reason: rollout.ProcessFailed, Detail: fmt.Sprintf("it %s; `yoq logs %s` has its output", ending(c), c.Config.Role.Name)}
}

func (m *Manager) awaitSuccess(ctx context.Context, c engine.Container) error {
	err := m.site.Until(ctx, func() (_ bool, err error) {
		c, err = m.site.Container(ctx, c.ID)
		return !c.Active(), err
	})
	if err == nil && c.ExitCode != 0 {
		return exited(c)
	} else if err == nil {
		m.observer.Say(c.Name, "succeeded")
	}
	return err
}

func (m *Manager) awaitReady(ctx context.Context, id string, want readiness) error {
	c, err := m.site.Container(ctx, id)
	switch {
	case err != nil:
		return err
	case c.Config.Checked():
		return m.awaitHealth(ctx, c, want.timeout)
	case want.listening:
		return m.awaitListening(ctx, c, want.ports)
	}
	return nil
}

func (m *Manager) awaitHealth(ctx context.Context, c engine.Container, timeout time.Duration) error {
	restarts := c.Restarts
	// A container with a restart policy may be waiting, in its way, for what it needs.
	ended := func() bool { return !c.Active() || c.Restarts >= restarts+3 }
	await := func(ctx context.Context, verdicts ...probe.State) error {
		return m.site.Until(ctx, func() (bool, error) {
			now, err := m.site.Container(context.WithoutCancel(ctx), c.ID)
			if err == nil {
				c = now
			}
			return ended() || slices.Contains(verdicts, c.Health.State), err
		})
	}
	span := patience
	if timeout > 0 || c.Config.ReadyTimeout > 0 {
		span = timeout
	}
	limited, cancel := context.WithTimeout(ctx, span)
	defer cancel()
	err := await(limited, probe.Healthy)
	if errors.Is(err, context.DeadlineExceeded) && timeout == 0 {
		err = await(ctx, probe.Healthy, probe.Unhealthy)
	}
	switch unannounced := c.Config.ReadyTimeout > 0 && !c.Health.Announced; {
	case c.Health.State == probe.Healthy:
		m.observer.Say(c.Name, "healthy")
		return nil
	case errors.Is(err, context.DeadlineExceeded):
		detail := fmt.Sprint("it was not healthy within ", timeout)
		if c.Health.Cause != "" {
			detail += ": " + c.Health.Cause
		}
		return rollout.Failure{Reason: rollout.ReadinessTimeout, Detail: detail}
	case err != nil:
		return err
	case !isUp(c):
		return exited(c)
	case ended():
		return rollout.Failure{Reason: rollout.ProcessFailed, Detail: fmt.Sprintf("it keeps restarting; `yoq logs %s` has its output", c.Config.Role.Name)}
	case unannounced:
		return rollout.Failure{Reason: rollout.ReadinessTimeout, Detail: c.Health.Cause}
	}
	return rollout.Failure{Reason: rollout.ReadinessFailed, Detail: "it is unhealthy: " + c.Health.Cause}
}

// awaitListening stands in for a health check when a replica is to take over
// traffic. Only an exit fails it: a new version may be slow, or listen elsewhere.
func (m *Manager) awaitListening(ctx context.Context, c engine.Container, before map[uint16]bool) (err error) {
	var ports []uint16
	for _, p := range c.Config.Ports {
		if p.Protocol == "tcp" && (before == nil || before[p.Container]) {
			ports = append(ports, p.Container)
		}
	}
	for began := time.Now(); time.Since(began) < patience; {
		if c, err = m.site.Container(ctx, c.ID); err != nil {
			return err
		} else if isServer := len(before)+len(ports) > 0; !isUp(c) && (c.ExitCode != 0 || isServer) {
			return exited(c)
		}
		now := m.site.Listening(ctx, c)
		listens := !slices.ContainsFunc(ports, func(p uint16) bool { return !now[p] }) && (len(before) == 0 || len(now) > 0)
		if !isUp(c) || listens && time.Since(c.Started) >= settling {
			return nil
		}
		if err := wait.For(ctx, 2*glance); err != nil {
			return err
		}
	}
	m.observer.Warn(fmt.Sprintf("%s does not listen after %s, and gets traffic anyway; give it a health check", c.Name, patience))
	return nil
}

// recheck fails if a target that was ready has since broken.
func (d *deployment) recheck(ctx context.Context, t rollout.Target) error {
	o, err := d.occupants(ctx, t)
	if err != nil {
		return err
	} else if o.ours == nil {
		return errRemoved
	}
	c, err := d.site.Container(ctx, o.ours.ID)
	timeout := d.templates[t.Name].service.Rollout.HealthTimeout
	switch ungated := timeout != nil && *timeout == 0; {
	case err != nil || ungated:
		return err
	case !isUp(c) && c.ExitCode != 0:
		return exited(c)
	case c.Health.State == probe.Unhealthy:
		return rollout.Failure{Reason: rollout.ReadinessFailed, Detail: "it turned unhealthy: " + c.Health.Cause}
	}
	return nil
}
