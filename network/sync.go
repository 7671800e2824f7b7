package network

import (
	"errors"
	"io/fs"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"yoq/network/internal/topology"
)

// lingering is how long the dataplane keeps a container that has ended. Its
// kernel may still be delivering what it wrote.
const lingering = time.Minute

// Sync makes what is served for owner match the registry: the names, services,
// rules and ports of its endpoint, or none if it has none. If the endpoint is
// plugged in, its link is guarded from then on. Host ports that Sync picks are
// written back to the registry. After a failure nothing is served for owner.
func (h *Host) Sync(owner string) error {
	return h.onDuty(func() error {
		rec, err := h.registry.read(owner)
		if errors.Is(err, fs.ErrNotExist) {
			return h.syncs.run(func() error { return h.withdraw(owner) }, h.served[owner])
		}
		if err == nil {
			err = h.syncs.run(func() error { return h.serve(rec) }, h.served[owner], memberOf(rec))
		}
		if err != nil {
			return errors.Join(err, h.withdraw(owner))
		}
		return nil
	})
}

// Reload acts on the registry's changes to [Settings.XDP], and to the names,
// services, readiness and rules of every endpoint that is served.
func (h *Host) Reload() error {
	return h.onDuty(func() error {
		if err := h.mend(); err != nil {
			return err
		}
		records, errs := h.registry.records()
		for _, rec := range records {
			m, holder := memberOf(rec), h.topology.Member(rec.Addr)
			switch {
			case holder == nil || holder.Owner != rec.Owner: // Its own Sync is on its way.
			case holder.Withdrawn: // It failed to sync, but may be running.
				m.Withdrawn = true
				h.withdrawn[m] = time.Now()
				errs = errors.Join(errs, h.put(m))
			default:
				errs = errors.Join(errs, h.syncs.run(func() error { return h.admit(m) }, m))
				if h.published[rec.Owner].has(rec.Endpoint) {
					errs = errors.Join(errs, h.syncPorts(rec))
				}
			}
		}
		return errors.Join(errs, h.steer())
	})
}

// Guard is the part of [Host.Sync] that must follow a [Plug]. If it fails,
// whatever was served for owner still is.
func (h *Host) Guard(owner string) error {
	return h.onDuty(func() error {
		if m := h.served[owner]; m != nil {
			return h.withVeth(m.Addr, h.plane.Connect)
		}
		return nil
	})
}

// serve puts the rules before the ports: they must hold even if a port is taken.
func (h *Host) serve(rec record) error {
	if rec.subnet() != h.settings.Subnet {
		return errors.New("the network's ranges have just changed; try again")
	}
	if err := h.mend(); err != nil {
		return err
	}
	if err := h.admit(memberOf(rec)); err != nil {
		return err
	}
	if err := h.withVeth(rec.Addr, h.plane.Connect); err != nil {
		return err
	}
	return h.syncPorts(rec)
}

func memberOf(rec record) *topology.Member {
	m := &topology.Member{
		Owner: rec.Owner, Addr: rec.Addr, Names: inLowerCase(rec.Names), Learned: rec.Learned,
		Draining: rec.Draining || rec.Unready, Hidden: rec.Hidden, Collective: rec.Collective, Walled: rec.Walled,
	}
	for _, s := range rec.Services {
		m.Services = append(m.Services, topology.Service(s))
	}
	for _, on := range rec.Networks {
		on.Reserved = inLowerCase(on.Reserved)
		m.Networks = append(m.Networks, topology.Membership(on))
	}
	for _, rule := range rec.Rules {
		m.Rules = append(m.Rules, topology.Rule{Target: rule.Target, Allow: rule.Action == Allow})
	}
	return m
}

func inLowerCase(names []string) (lower []string) {
	for _, name := range names {
		lower = append(lower, strings.ToLower(name))
	}
	return lower
}

// admit serves m, in place of its owner's earlier self and of whoever had its address.
func (h *Host) admit(m *topology.Member) error {
	old := h.served[m.Owner]
	if _, owed := h.unapplied[m.Addr]; !owed && reflect.DeepEqual(old, m) {
		return nil
	}
	if old != nil && old.Addr != m.Addr {
		if err := h.withdraw(m.Owner); err != nil {
			return err
		}
	}
	if holder := h.topology.Member(m.Addr); holder != nil && holder.Owner != m.Owner {
		// Its command was killed between Release and Sync, or the subnet is small.
		if err := h.evict(holder); err != nil {
			return err
		}
	}
	if h.topology.Admit(m) != nil {
		if err := h.reap(0); err != nil {
			return err
		}
		if err := h.topology.Admit(m); err != nil {
			return overflowError{err}
		}
	}
	h.served[m.Owner] = m
	return h.put(m)
}

func (h *Host) evict(m *topology.Member) error {
	if !m.Withdrawn {
		if err := h.withdraw(m.Owner); err != nil {
			return err
		}
	}
	return h.forget([]netip.Addr{m.Addr})
}

// put also makes up for what the kernel refused the last time, such as others'
// rules about m. A withdrawal does not, lest it fail for the same reason.
func (h *Host) put(m *topology.Member) error {
	delete(h.withdrawn, h.topology.Member(m.Addr))
	update := h.edit(func(t *topology.Topology) topology.Update { return t.Put(m) })
	if refused, owed := h.unapplied[m.Addr]; owed && !m.Withdrawn {
		update = h.topology.Restate(refused, update)
		delete(h.unapplied, m.Addr)
	}
	err := h.apply(update)
	if err != nil {
		h.unapplied[m.Addr] = h.topology.Restate(h.unapplied[m.Addr], update)
	}
	return err
}

// edit changes the topology, and returns what is then to be applied.
func (h *Host) edit(change func(*topology.Topology) topology.Update) topology.Update {
	h.topologyMu.Lock()
	defer h.topologyMu.Unlock()
	return change(h.topology)
}

func (h *Host) withdraw(owner string) error {
	served := h.served[owner]
	if served == nil {
		return h.unpublish(owner)
	}
	delete(h.served, owner)
	m := *served
	m.Withdrawn = true
	h.withdrawn[&m] = time.Now()
	return errors.Join(h.put(&m), h.unpublish(owner))
}

// reap forgets those that were withdrawn at least age ago. One that is still
// in the registry has only failed to sync, and keeps its link and its rules.
func (h *Host) reap(age time.Duration) error {
	var gone []netip.Addr
	for m, since := range h.withdrawn {
		if time.Since(since) < age {
			continue
		}
		if isRemote(m.Owner) || h.registry.released(m.Owner, m.Addr) {
			gone = append(gone, m.Addr)
		}
	}
	return h.forget(gone)
}

func (h *Host) forget(gone []netip.Addr) error {
	if len(gone) == 0 {
		return nil
	}
	err := h.retirePairs(gone)
	for _, addr := range gone {
		delete(h.withdrawn, h.topology.Member(addr))
		h.refusals.forget(addr)
	}
	update := h.edit(func(t *topology.Topology) topology.Update { return t.Delete(gone...) })
	err = errors.Join(err, h.apply(update))
	h.pruneRetired()
	h.syncs.prune(h.topology)
	return err
}

// restore takes in what the registry holds, and binds its ports, before there
// is a dataplane. One endpoint's trouble must not keep the network down, so it
// is only logged; the next Sync of that endpoint tries again.
func (h *Host) restore() {
	records, err := h.registry.records()
	if err != nil {
		h.log.Error("restore endpoints", "error", err)
	}
	records = slices.DeleteFunc(records, func(rec record) bool { return rec.subnet() != h.settings.Subnet })
	remote, err := h.registry.remoteRecords()
	if err != nil {
		h.log.Error("restore other hosts' endpoints", "error", err)
	}
	records = append(records, remote...)
	for _, rec := range records {
		m := memberOf(rec)
		if err := h.topology.Admit(m); err != nil {
			h.log.Error("restore services", "owner", rec.Owner, "error", err)
			m.Services = nil
		}
		h.served[m.Owner] = m
		h.topology.Put(m)
		h.syncs.enter(m)
	}
	// Only now, as the relays read the topology. Those who have had ports picked
	// go first, lest a newcomer to their group pick others.
	slices.SortStableFunc(records, func(a, b record) int { return len(b.Picked) - len(a.Picked) })
	for _, rec := range records {
		if len(rec.Ports) == 0 {
			continue
		}
		if _, err := h.publish(rec); err != nil {
			h.log.Error("restore ports", "owner", rec.Owner, "error", errors.Join(err, h.unpublish(rec.Owner)))
		}
	}
}
