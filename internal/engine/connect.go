package engine

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"yoq/internal/container"
	"yoq/internal/userns"
	"yoq/network"
)

// reserveAddress also sets the keeper to work, which nothing waits for yet.
func (l *launch) reserveAddress(ctx context.Context) (err error) {
	// Shared, so that a change of rules either precedes the endpoint or finds it.
	held, err := l.run.Locks().Share(l.rulesLock())
	if err != nil {
		return err
	}
	defer held.Close()
	if l.config.Network != container.Bridge {
		if !l.buildStep && !l.config.AutoRemove { // The keeper counts its block I/O.
			l.bridge = inBackground(func() (*os.File, error) { return nil, l.keeper.Ensure() })
		}
		return l.checkEnforceable(ctx, l.name, l.id, l.config)
	}

	rules, err := l.rulesOf(ctx, l.name, l.id, l.config)
	if err != nil {
		return err
	}
	if err := l.applyNetworkSettings(); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(l.run.Container(l.id), bridgedMark), nil, 0o600); err != nil {
		return err
	}
	l.endpoint, err = l.addresses.Put(l.id, func(ep *network.Endpoint) {
		*ep = network.Endpoint{
			Names: dnsNames(l.name, l.id), Services: l.config.Services(),
			Ports: l.config.Ports, PortGroup: l.config.PortGroup,
			Rules: rules, Collective: l.config.Collective, Walled: l.config.Box != nil,
		}
		for _, n := range l.config.Networks {
			ep.Networks = append(ep.Networks, n.Membership)
		}
		gate(ep, l.config, !l.config.Checked())
		ep.Draining = len(ep.Services) > 0 // Until it has a link.
	})
	if err != nil {
		return err
	}
	l.bridge = inBackground(func() (*os.File, error) { return l.keeper.Sync(l.id) })
	return nil
}

func dnsNames(name, id string) []string { return slices.Compact([]string{name, id}) }

func (l *launch) awaitKeeper() error {
	if l.bridge != nil {
		if ns, _ := l.bridge(); ns != nil {
			_ = ns.Close()
		}
	}
	return nil
}

func (l *launch) plug() error {
	if l.config.Network == container.HostNetwork {
		return nil
	}
	ns, err := l.process.Open("ns/net")
	if err != nil {
		return err
	}
	defer ns.Close()
	if l.config.Network == container.NoNetwork {
		return network.Loopback(ns)
	}
	bridge, err := l.bridge()
	if err != nil {
		return err
	}
	return l.plugInto(bridge, ns)
}

func (l *launch) plugInto(bridge, ns *os.File) error {
	if userns.Rootless() {
		_ = l.process.Hold(bridge) // If the supervisor is dead, its successor is given it.
	}
	err := network.Plug(bridge, ns, l.endpoint)
	if err == nil && l.endpoint.Draining && !l.config.Role.Withheld() {
		_, err = l.addresses.Update(l.id, func(ep *network.Endpoint) { ep.Draining = false })
	}
	// This puts the guard on the link, before the program can send anything.
	current, syncErr := l.keeper.Sync(l.id)
	if syncErr != nil {
		return syncErr
	}
	defer current.Close()
	if sameFile(bridge, current) {
		return err
	}
	// The keeper was killed meanwhile, and the next has made another bridge.
	return l.plugInto(current, ns)
}

func sameFile(a, b *os.File) bool {
	infoA, errA := a.Stat()
	infoB, errB := b.Stat()
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

func (l *launch) awaitNetwork(context.Context) error {
	err := errors.Join(l.plugged(), l.awaitKeeper())
	if err == nil {
		return nil
	}
	// A child that has failed takes its namespace with it, and is the real cause.
	root, cause := l.process.Filesystem()
	if cause != nil {
		return cause
	}
	return errors.Join(err, root.Close())
}
