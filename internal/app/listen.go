package app

import (
	"context"
	"errors"
	"net/netip"
	"os"

	"yoq/internal/atomicfile"
	"yoq/internal/lock"
)

// proxyOverride holds for as long as its writer has the lock, so it outlasts a monitor and never its writer.
type proxyOverride struct {
	Bind netip.Addr `json:"bind,omitzero"`
	Port uint16     `json:"port,omitempty"`
}

const (
	overrideLock    = "proxy address"
	overrideVersion = 1
)

func (m *Manager) overridePath() string { return m.engine.RuntimeFile("proxy") }

// RouteAt moves the listener for plain HTTP routes until release is called or
// this process ends. A zero bind or port stays as configured; with both zero it does nothing.
func (m *Manager) RouteAt(ctx context.Context, bind netip.Addr, port uint16) (release func(), err error) {
	if !bind.IsValid() && port == 0 {
		return func() {}, nil
	}
	table, n := m.engine.Locks(overrideLock, "")
	held, err := table.Try(n)
	if errors.Is(err, lock.ErrHeld) {
		return nil, errors.New("another `yoq serve` has set the routes' address; stop it, or drop --http-proxy-bind and --http-proxy-port")
	} else if err != nil {
		return nil, err
	}
	release = func() {
		_ = os.Remove(m.overridePath()) // Without the lock it means nothing.
		_ = held.Close()
		_, _ = m.ask(context.WithoutCancel(ctx), query{Refresh: true}, nil) // or the monitor soon sees for itself
	}
	if err = atomicfile.Write(m.overridePath(), overrideVersion, proxyOverride{bind, port}); err == nil {
		_, err = m.ask(ctx, query{Refresh: true}, nil)
	}
	if err != nil && !errors.Is(err, errNoMonitor) {
		release()
		return nil, err
	}
	return release, nil
}
