package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/container"
	"yoq/internal/netns"
	"yoq/internal/probe"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/runtime"
)

const (
	peersVersion = 1
	// A port is tried again after one of these. Each time leaves failed handshakes in the program's log.
	passHolds    = time.Hour
	warningHolds = time.Minute
	// expiryNotice is how long before its end a certificate that is still in use is reported.
	expiryNotice = 30 * 24 * time.Hour
)

// peersRecord, in a run directory, is what is amiss with a container's mutual TLS, short of making it unhealthy.
type peersRecord struct {
	Warning string `json:"warning"`
}

func (e *Engine) peersFile(id string) string { return filepath.Join(e.run.Container(id), "peers") }

// PeerWarning says what is amiss with the mutual TLS of a container that still gets traffic.
func (e *Engine) PeerWarning(c Container) string {
	if c.run == nil || c.Config.Peer == container.NoPeer {
		return ""
	}
	record, _ := atomicfile.Read[peersRecord](e.peersFile(c.ID), peersVersion) // There is none until something is.
	return record.Warning
}

// A verdict is on one port.
type verdict struct {
	fault   error
	expires time.Time // the certificate that it presents
	holds   time.Time
}

var errNoPort = errors.New(`tls.peer: it listens on no TCP port that others can reach; a service that is only a client needs peer = "warn"`)

// inspect returns what is wrong with the first port that others can reach and
// that does not demand mutual TLS, and keeps the record.
func (c *checkup) inspect(ctx context.Context) error {
	ep, err := c.addresses.Lookup(c.ID)
	if err != nil {
		return err
	}
	ns, err := c.process.Open("ns/net")
	if err != nil {
		return err
	}
	defer ns.Close()
	service, _ := ServiceOf(c.Config)
	server := probe.Server{Dialer: netns.Dialer(ns), TLS: c.certs.ClientConfig(service)}
	listening := Container{Addr: ep.Addr, run: c.process}.Listening()
	fault, warning, verdicts := errNoPort, "", map[uint16]verdict{}
	for _, port := range slices.Sorted(maps.Keys(listening)) {
		v := c.verdicts[port]
		if time.Now().After(v.holds) {
			server.Addr = netip.AddrPortFrom(ep.Addr, port)
			if v = c.judge(ctx, server); errors.Is(v.fault, unix.ECONNREFUSED) { // It is on loopback.
				continue
			}
		}
		verdicts[port] = v
		if fault == nil || errors.Is(fault, errNoPort) {
			fault = v.fault
		}
		if v.fault == nil && time.Until(v.expires) < expiryNotice {
			warning = fmt.Sprintf("tls.peer: port %d presents a certificate that ends on %s; "+
				"restart it, or have it read $YOQ_TLS_CERT again", port, v.expires.Format(time.DateOnly))
		}
	}
	c.verdicts = verdicts
	if c.Config.Peer == container.PeerWarn && fault != nil && !errors.Is(fault, errNoPort) {
		warning = fault.Error()
	}
	c.recordWarning(ctx, warning)
	return fault
}

func (c *checkup) recordWarning(ctx context.Context, warning string) {
	if ctx.Err() != nil || c.warning != nil && *c.warning == warning {
		return
	}
	err := c.withSameRun(ctx, func(*state.Container, *runtime.Container) error {
		return atomicfile.Write(c.peersFile(c.ID), peersVersion, peersRecord{warning})
	})
	if err == nil { // or the next look tries again
		c.warning = &warning
	}
}

func (c *checkup) judge(ctx context.Context, server probe.Server) verdict {
	leaf, err := server.Mutual(ctx)
	if err == nil {
		return verdict{expires: leaf.NotAfter, holds: time.Now().Add(passHolds)}
	}
	v := verdict{fault: fmt.Errorf("tls.peer: port %d %w; have it serve $YOQ_TLS_CERT and demand a certificate from $YOQ_TLS_CA",
		server.Addr.Port(), err)}
	if c.Config.Peer == container.PeerWarn {
		v.holds = time.Now().Add(min(time.Since(c.Started), warningHolds))
	}
	return v
}

// WatchPeers inspects the run of a container with [container.PeerWarn], until ctx ends.
func (e *Engine) WatchPeers(ctx context.Context, row state.Container) error {
	c := &checkup{Engine: e, Container: row}
	err := c.withSameRun(ctx, func(_ *state.Container, run *runtime.Container) error {
		c.process = run
		return nil
	})
	for err == nil {
		_ = c.inspect(ctx) // The record has it.
		if wait.For(ctx, min(max(time.Since(c.Started)/4, 100*time.Millisecond), 5*time.Second)) != nil {
			return nil
		}
	}
	if errors.Is(err, errNotRunning) {
		return nil
	}
	return state.IgnoreGone(err)
}
