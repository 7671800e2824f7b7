package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/container"
	"yoq/internal/netns"
	"yoq/internal/probe"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/network"
	"yoq/runtime"
)

const healthVersion = 1

func (e *Engine) healthFile(id string) string { return filepath.Join(e.run.Container(id), "health") }

// healthOf is for a container that runs.
func (e *Engine) healthOf(c state.Container) probe.Health {
	if !c.Config.Checked() {
		return probe.Health{}
	}
	health, _ := atomicfile.Read[probe.Health](e.healthFile(c.ID), healthVersion) // There is none at first.
	health.State = cmp.Or(health.State, probe.Starting)
	return health
}

// gate keeps an endpoint out of traffic, and as a rule out of DNS, unless it is healthy.
func gate(ep *network.Endpoint, config container.Config, healthy bool) {
	ep.Unready, ep.Hidden = !healthy, !healthy && !config.AlwaysResolves
}

// A checkup follows one run of a container.
type checkup struct {
	*Engine
	state.Container
	process *runtime.Container
	health  probe.Health

	// secure says whether the probed port last spoke TLS.
	secure bool
	// These are from the last [checkup.inspect].
	verdicts map[uint16]verdict
	warning  *string
}

// CheckHealth probes the run of a container that row describes, until that ends.
func (e *Engine) CheckHealth(ctx context.Context, row state.Container) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c := &checkup{Engine: e, Container: row}
	// Before the lock, which a launch holds while it waits for this.
	announced, err := c.listenForReady(ctx)
	if err == nil {
		err = c.withSameRun(ctx, func(_ *state.Container, run *runtime.Container) error {
			c.process, c.health = run, e.healthOf(row)
			return nil
		})
	}
	if err == nil {
		defer e.probes.track(row.ID)()
		go func() {
			_ = c.process.Wait(ctx)
			cancel()
		}()
		err = c.follow(ctx, announced)
	}
	if ctx.Err() != nil || errors.Is(err, errNotRunning) {
		return nil
	}
	return state.IgnoreGone(err)
}

func (c *checkup) withSameRun(ctx context.Context, use func(*state.Container, *runtime.Container) error) error {
	return c.withRun(ctx, c.ID, func(now *state.Container, run *runtime.Container) error {
		if !now.Started.Equal(c.Started) {
			return errNotRunning
		}
		return use(now, run)
	})
}

func (c *checkup) follow(ctx context.Context, announced <-chan struct{}) error {
	// An earlier monitor may have been killed between the endpoint and the record.
	if c.health.State != probe.Starting {
		if err := c.record(ctx, c.health, true); err != nil {
			return err
		}
	}
	since := c.Started
	if c.Config.ReadyTimeout > 0 && !c.health.Announced {
		if err := c.awaitReady(ctx, announced); err != nil {
			return err
		}
		since = time.Now()
	}
	for p := c.Config.Probe; p != nil; {
		began := time.Now()
		next := c.health.After(*p, began.Sub(since), c.examine(ctx, *p))
		if err := c.record(ctx, next, false); err != nil {
			return err
		}
		if next.State == probe.Unhealthy && p.Restart {
			if err := c.restart(ctx); err != nil {
				return err
			}
		}
		due := began.Add(next.Pause(*p, began.Sub(since)))
		if err := wait.For(ctx, time.Until(due)); err != nil {
			return err
		}
	}
	<-ctx.Done() // The program may go on writing to its socket.
	return nil
}

// record changes the traffic first, so whoever reads "healthy" can connect.
func (c *checkup) record(ctx context.Context, next probe.Health, force bool) error {
	if next == c.health && !force {
		return nil
	}
	defer c.Announce()
	return c.withSameRun(ctx, func(*state.Container, *runtime.Container) error {
		if healthy := next.State == probe.Healthy; force || healthy != (c.health.State == probe.Healthy) {
			if err := c.updateEndpoint(c.ID, func(ep *network.Endpoint) { gate(ep, c.Config, healthy) }); err != nil {
				return err
			}
		}
		c.probes.change(c.ID, c.health.State, next.State)
		c.health = next
		return atomicfile.Write(c.healthFile(c.ID), healthVersion, next)
	})
}

// restart leaves alone a container that is being stopped, or that a rollout is judging.
func (c *checkup) restart(ctx context.Context) error {
	ctx = context.WithoutCancel(ctx) // which the end of this run cancels
	return c.withSameRun(ctx, func(now *state.Container, run *runtime.Container) error {
		if now.Desired != state.Running || now.Config.Role.Withheld() || run.Paused() {
			return nil
		}
		if err := c.endRun(ctx, *now, nil); err != nil {
			return err
		}
		now.Restarts++
		return detach(c.start(ctx, now, Console{}))
	})
}

// examine holds a container to mutual TLS, if it must keep to that, before it is probed.
func (c *checkup) examine(ctx context.Context, p container.Probe) error {
	if c.Config.Peer == container.PeerRequire {
		if err := c.inspect(ctx); err != nil || p.Kind == container.PeerProbe {
			return err
		}
	}
	return c.probe(ctx, p)
}

func (c *checkup) probe(ctx context.Context, p container.Probe) (err error) {
	end := c.probes.begin(c.Config.Role)
	ctx, cancel := context.WithTimeout(ctx, p.Timeout)
	defer cancel()
	defer func() { end(errors.Is(ctx.Err(), context.Canceled)) }()
	if p.Kind == container.ExecProbe {
		err = c.execProbe(ctx, p.Command)
	} else {
		err = c.networkProbe(ctx, p)
	}
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("no answer within %s", p.Timeout)
	}
	return err
}

// networkProbe dials from inside, so that no rule or counter has a part in it,
// but to the address that clients use.
func (c *checkup) networkProbe(ctx context.Context, p container.Probe) error {
	server := probe.Server{Dialer: new(net.Dialer), Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), p.Port)}
	if c.Config.Network != container.HostNetwork {
		ns, err := c.process.Open("ns/net")
		if err != nil {
			return err
		}
		defer ns.Close()
		server.Dialer = netns.Dialer(ns)
	}
	if ep, err := c.addresses.Lookup(c.ID); err == nil {
		server.Addr = netip.AddrPortFrom(ep.Addr, p.Port)
	}
	ask := func(secure bool) error {
		if service, _ := ServiceOf(c.Config); secure {
			return server.Secured(c.certs.ClientConfig(service)).Ask(ctx, p)
		}
		return server.Ask(ctx, p)
	}
	err := ask(c.secure || c.Config.Peer == container.PeerRequire)
	if errors.Is(err, unix.ECONNREFUSED) {
		return fmt.Errorf("nothing listens on %s", server.Addr)
	}
	// Unless it must, a program with a certificate may or may not use it.
	optional := c.Config.Peer == container.PeerWarn || c.Config.Peer == container.PeerFiles
	if err != nil && optional && ask(!c.secure) == nil {
		c.secure, err = !c.secure, nil
	}
	return err
}

// execProbe keeps none of the output: the command has the container's secrets.
func (c *checkup) execProbe(ctx context.Context, command []string) error {
	a, err := c.Exec(ctx, c.ID, ExecRequest{Args: command})
	if err != nil {
		return err
	}
	defer a.Close()
	defer context.AfterFunc(ctx, func() {
		_ = a.Signal(unix.SIGKILL)
		a.Close()
	})()
	exit, err := a.Copy(io.Discard, io.Discard)
	if err == nil && exit.Code != 0 {
		err = fmt.Errorf("`%.80s` exited with status %d", strings.Join(command, " "), exit.Code)
	}
	return err
}
