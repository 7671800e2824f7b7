package app

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/netip"
	"os"

	"yoq/internal/atomicfile"
	"yoq/internal/lock"
	"yoq/internal/router"
	"yoq/internal/textfile"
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
		m.refreshRoutes(context.WithoutCancel(ctx))
	}
	if err = atomicfile.Write(m.overridePath(), overrideVersion, proxyOverride{bind.Unmap(), port}); err == nil {
		report, _ := m.askRouter(ctx) // With no router, there is nothing to move.
		if l := report.Listener(router.Proxy); l.Error != "" {
			err = errors.New(l.Error)
		}
	}
	if err != nil {
		release()
		return nil, err
	}
	return release, nil
}

// routerFile holds only the addresses that differ from the defaults. An empty one is off.
type routerFile struct {
	Version   int              `json:"version"`
	Addresses router.Addresses `json:"addresses"`
}

const routerFileVersion = 1

func (m *Manager) routerPath() string { return m.engine.StateFile("router.json") }

// Addresses returns the router's, as they are configured.
func (m *Manager) Addresses() (router.Addresses, error) {
	file := routerFile{Addresses: router.DefaultAddresses()}
	text, err := textfile.Read(m.routerPath(), 1<<16)
	if errors.Is(err, fs.ErrNotExist) {
		return file.Addresses, nil
	} else if err != nil {
		return nil, err
	}
	err = json.Unmarshal([]byte(text), &file)
	if file.Version > routerFileVersion {
		return nil, fmt.Errorf("%s has format %d, and this yoq knows up to %d; upgrade yoq", m.routerPath(), file.Version, routerFileVersion)
	}
	if err == nil && len(file.Addresses) != len(router.DefaultAddresses()) {
		err = errors.New("its addresses are not those of proxy, https and http")
	}
	if err = cmp.Or(err, file.Addresses.Validate()); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w; delete it, and run `yoq network config` again", m.routerPath(), err)
	}
	return file.Addresses, nil
}

// SetAddresses stores the router's, and moves the listeners that run. If one
// of those cannot be moved, all stays as it was.
func (m *Manager) SetAddresses(ctx context.Context, addrs router.Addresses) error {
	old, err := m.Addresses()
	if err := cmp.Or(err, addrs.Validate()); err != nil {
		return err
	}
	if err := m.storeAddresses(addrs); err != nil {
		return err
	}
	report, _ := m.askRouter(ctx) // With no router, there is nothing to move.
	for _, l := range report.Listeners {
		if !l.Running && addrs[l.Kind] != old[l.Kind] {
			defer m.refreshRoutes(ctx)
			return errors.Join(errors.New(l.Error), m.storeAddresses(old))
		}
	}
	return nil
}

func (m *Manager) storeAddresses(addrs router.Addresses) error {
	changed, defaults := maps.Clone(addrs), router.DefaultAddresses()
	maps.DeleteFunc(changed, func(kind router.ListenerKind, addr netip.AddrPort) bool { return addr == defaults[kind] })
	return atomicfile.Replace(m.routerPath(), func(w io.Writer) error { return json.NewEncoder(w).Encode(routerFile{routerFileVersion, changed}) })
}

// addressesInForce is [Manager.Addresses] with what [Manager.RouteAt] has asked.
func (m *Manager) addressesInForce() (router.Addresses, error) {
	addrs, err := m.Addresses()
	if table, n := m.engine.Locks(overrideLock, ""); err != nil || !table.Held(n) {
		return addrs, err
	}
	o, err := atomicfile.Read[proxyOverride](m.overridePath(), overrideVersion)
	if errors.Is(err, fs.ErrNotExist) { // It is about to be written, and we are told then.
		return addrs, nil
	}
	base := cmp.Or(addrs[router.Proxy], router.DefaultAddresses()[router.Proxy])
	addrs[router.Proxy] = netip.AddrPortFrom(cmp.Or(o.Bind, base.Addr()), cmp.Or(o.Port, base.Port()))
	return addrs, err
}
