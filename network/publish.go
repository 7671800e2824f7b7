package network

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"yoq/network/internal/firewall"
	"yoq/network/internal/relay"
)

// A publication is one endpoint's part in the host's ports.
type publication struct {
	bindings map[*binding]bool
	// These are set once it is a target of them all.
	ports []Port // With the host ports as bound.
	group string
	ready bool
}

// takesClients reports whether ep's ports are to give it new flows. Without a
// group no other could take them, so Draining is then only for its services.
func (ep Endpoint) takesClients() bool { return !ep.Unready && (!ep.Draining || ep.PortGroup == "") }

// Connections returns how many TCP connections to owner the relays carry or are
// dialling. Once [Host.Sync] has seen that its ports are to give it no new ones,
// the number only falls. Those that the kernel carries do not count, nor those
// of an earlier Host.
func (h *Host) Connections(owner string) (int, error) {
	if h.duty.Err() != nil {
		return 0, errClosed
	}
	return h.tally.Of(owner), nil
}

// installFirewall replaces the nftables table with one for what is published.
func (h *Host) installFirewall() error { return h.firewall.Install(h.firewallHost(), h.forwards()) }

// changeFirewall starts afresh if the table is not as it was left, as after the
// host's firewall is flushed or loaded from a saved ruleset.
func (h *Host) changeFirewall(forwards []firewall.Forward, stop []firewall.HostPort) error {
	if h.firewall.Change(forwards, stop) != nil {
		return h.installFirewall()
	}
	return nil
}

func (h *Host) firewallHost() firewall.Host {
	return firewall.Host{Addrs: h.view.Addrs, Source: h.view.Source, XDPLink: h.kernel.XDPLink}
}

func (h *Host) forwards() []firewall.Forward { return forwardsOf(h.allBindings()) }

// has reports whether p is for the ports that ep has.
func (p *publication) has(ep Endpoint) bool {
	return p != nil && p.group == ep.PortGroup && slices.Equal(p.ports, ep.Ports)
}

// syncPorts may leave some ports bound if it fails, for unpublish to free.
func (h *Host) syncPorts(rec record) error {
	if len(rec.Ports) == 0 {
		return h.unpublish(rec.Owner)
	}
	if old := h.published[rec.Owner]; old.has(rec.Endpoint) && old.ready == rec.takesClients() {
		return nil
	}
	bindings, err := h.publish(rec)
	if errors.Is(err, unix.EADDRINUSE) && h.withdrawReleased() {
		bindings, err = h.publish(rec)
	}
	if err != nil {
		return err
	}
	if err := h.retarget(bindings); err != nil {
		return err
	}
	return h.steer()
}

// publish makes rec a target of all its ports, or of no new one. It returns
// their bindings, which the kernel has yet to be told of.
func (h *Host) publish(rec record) ([]*binding, error) {
	p := h.published[rec.Owner]
	if p == nil {
		p = &publication{bindings: map[*binding]bool{}}
		h.published[rec.Owner] = p
	}
	// What it no longer wants may be in the way of what it does.
	requests, unwanted := rec.requests(), maps.Clone(p.bindings)
	for _, r := range requests {
		delete(unwanted, h.bindingFor(rec.Endpoint, r))
	}
	if err := h.leave(rec.Owner, unwanted); err != nil {
		return nil, err
	}
	bindings, err := h.acquire(rec.Endpoint, requests)
	if err != nil {
		return nil, err
	}
	if p.ports, err = h.recordPorts(rec, requests, bindings); err != nil {
		return nil, fmt.Errorf("record published ports: %w", err)
	}
	p.group, p.ready = rec.PortGroup, rec.takesClients()
	for i, b := range bindings {
		b.targets.Put(relay.Target{Owner: rec.Owner, Addr: netip.AddrPortFrom(rec.Addr, rec.Ports[i].Container), Ready: p.ready})
	}
	return bindings, nil
}

// acquire finds or makes a binding for each request.
func (h *Host) acquire(ep Endpoint, requests []request) (bindings []*binding, err error) {
	used := map[*binding]bool{}
	for _, r := range requests {
		b := h.bindingFor(ep, r)
		if b == nil || used[b] { // To ask for one port twice is a clash.
			if b, err = h.bind(r.port, ep.PortGroup != ""); err != nil {
				return nil, err
			}
			h.register(ep.claim(b.port), b)
		}
		if err := b.admit(ep.Owner); err != nil {
			return nil, err
		}
		h.register(r.claim, b)
		used[b] = true
		h.published[ep.Owner].bindings[b] = true
		bindings = append(bindings, b)
	}
	return bindings, nil
}

// recordPorts returns rec's ports as they are bound, and has the registry say so.
func (h *Host) recordPorts(rec record, requests []request, bindings []*binding) (ports []Port, err error) {
	var picked []pick
	for i, r := range requests {
		bound := bindings[i].port
		bound.Container = r.port.Container
		ports = append(ports, bound)
		if bound != r.asked {
			picked = append(picked, pick{r.asked, bound})
		}
	}
	if !slices.Equal(ports, rec.Ports) && !isRemote(rec.Owner) {
		_, err = h.registry.edit(rec.Owner, false, func(rec *record) { rec.Ports, rec.Picked = ports, picked })
	}
	return ports, err
}

// retarget tells the kernel of bindings' targets.
func (h *Host) retarget(bindings []*binding) error {
	forwards := forwardsOf(bindings)
	err := h.changeFirewall(forwards, nil)
	h.mapPorts(forwards)
	return err
}

func (h *Host) unpublish(owner string) error {
	p := h.published[owner]
	if p == nil {
		return nil
	}
	defer delete(h.published, owner)
	return h.leave(owner, p.bindings)
}

// leave takes owner out of bindings, and frees the ports that it was the last to have.
func (h *Host) leave(owner string, bindings map[*binding]bool) error {
	var shrunk, freed []*binding
	for b := range bindings {
		delete(h.published[owner].bindings, b)
		if h.bindings[b.claims[0]] != b {
			continue // Its last target left before owner became one.
		}
		b.targets.Remove(owner)
		if len(b.targets.Targets()) > 0 {
			shrunk = append(shrunk, b)
			continue
		}
		freed = append(freed, b)
		for _, c := range b.claims {
			delete(h.bindings, c)
		}
	}
	forwards := forwardsOf(freed)
	stop := make([]firewall.HostPort, len(forwards))
	for i, f := range forwards {
		stop[i] = f.HostPort
	}
	err := errors.Join(h.retarget(shrunk), h.unmapPorts(forwards), h.changeFirewall(nil, stop))
	for _, b := range freed {
		err = errors.Join(err, b.close())
	}
	return err
}

// withdrawReleased frees the ports of owners whose command was killed between
// Release and Sync, and reports whether there were any.
func (h *Host) withdrawReleased() (found bool) {
	for owner := range h.published {
		if _, err := h.registry.Lookup(owner); isRemote(owner) || !errors.Is(err, fs.ErrNotExist) {
			continue
		}
		found = true
		if err := h.withdraw(owner); err != nil {
			h.log.Error("withdraw endpoint", "owner", owner, "error", err)
		}
	}
	return found
}
