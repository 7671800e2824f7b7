package firewall

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// HostPort is where clients arrive.
type HostPort struct {
	UDP bool
	// IP is the host's IPv4 address; zero means all of them but loopback.
	IP   netip.Addr
	Port uint16
}

// Forward spreads the new clients of a host port over its targets, and with none
// drops their packets. A private table's has exactly one.
type Forward struct {
	HostPort
	Targets []netip.AddrPort
	// Draining keep the flows that they have.
	Draining []netip.AddrPort
}

func (f Forward) all() []netip.AddrPort { return slices.Concat(f.Targets, f.Draining) }

const (
	// batchSize, in elements, keeps a transaction, and the errors it can bring,
	// well within a netlink socket's buffers.
	batchSize = 512
	// slotCount is as many as a port can have targets, and most small numbers divide it.
	slotCount = 240
)

// portSets are keyed by a host port: with its address, or for all, without.
type portSets struct {
	first   *nftables.Set // To the target of the slots that are not listed.
	slots   *nftables.Set // From that and a hash of the client, to another target.
	shared  *nftables.Set // Those with several targets.
	waiting *nftables.Set // Those with no target.
}

func newPortSets(table *nftables.Table, name string, key ...nftables.SetDatatype) portSets {
	concat := nftables.MustConcatSetType
	target := concat(nftables.TypeIPAddr, nftables.TypeInetService)
	return portSets{
		first:   &nftables.Set{Table: table, Name: name, KeyType: concat(key...), IsMap: true, DataType: target},
		slots:   &nftables.Set{Table: table, Name: name + "_slots", KeyType: concat(append(key, nftables.TypeClassID)...), IsMap: true, DataType: target},
		shared:  &nftables.Set{Table: table, Name: name + "_shared", KeyType: concat(key...)},
		waiting: &nftables.Set{Table: table, Name: name + "_waiting", KeyType: concat(key...)},
	}
}

// An element is one of a set, or with a value one of a map.
type element struct {
	set        *nftables.Set
	key, value string
}

func (t *Table) elements(f Forward) (elements []element) {
	add := func(set *nftables.Set, value []byte, key ...[]byte) {
		elements = append(elements, element{set, string(slices.Concat(key...)), string(value)})
	}
	valueOf := func(target netip.AddrPort) []byte {
		return slices.Concat(target.Addr().AsSlice(), portField(target.Port()))
	}
	sets, port := t.anyAddress, slices.Concat(f.IP.AsSlice(), f.protocolField(), portField(f.Port))
	if f.IP.IsValid() {
		sets = t.oneAddress
	} else if !t.private {
		for _, target := range f.all() {
			add(t.targets, nil, target.Addr().AsSlice(), f.protocolField(), portField(target.Port()))
		}
	}
	if len(f.Targets) == 0 {
		add(sets.waiting, nil, port)
		return elements
	}
	add(sets.first, valueOf(f.Targets[0]), port)
	if len(f.Targets) == 1 {
		return elements
	}
	add(sets.shared, nil, port)
	for slot := range slotCount {
		if i := slot % len(f.Targets); i != 0 {
			add(sets.slots, valueOf(f.Targets[i]), port, binary.NativeEndian.AppendUint32(nil, uint32(slot)))
		}
	}
	return elements
}

// Change starts or alters some forwards and stops others, each in one step.
// After a failure, some of that may be in force. It does nothing before Install.
func (t *Table) Change(forwards []Forward, stop []HostPort) error {
	if t.forwards == nil {
		return nil
	}
	return t.settle("forward ports", byPort(forwards, stop))
}

func byPort(forwards []Forward, stop []HostPort) map[HostPort]*Forward {
	changes := map[HostPort]*Forward{}
	for _, port := range stop {
		changes[port] = nil
	}
	for _, f := range forwards {
		changes[f.HostPort] = &f
	}
	return changes
}

// settle makes changes, in which nil stops a forward, and moves the flows that they strand.
func (t *Table) settle(op string, changes map[HostPort]*Forward) error {
	unsettled := t.unsettled(changes)
	return errors.Join(explain(op, t.commit(changes)), t.flows.forget(unsettled))
}

// unsettled returns the UDP ports that changes open or take a target from, with
// the targets that they are to have.
func (t *Table) unsettled(changes map[HostPort]*Forward) map[HostPort][]netip.AddrPort {
	unsettled := map[HostPort][]netip.AddrPort{}
	for port, f := range changes {
		var kept []netip.AddrPort
		if f != nil {
			kept = f.all()
		}
		leaves := func(target netip.AddrPort) bool { return !slices.Contains(kept, target) }
		if old := t.forwards[port]; port.UDP && (old == nil || slices.ContainsFunc(old.all(), leaves)) {
			unsettled[port] = kept
		}
	}
	return unsettled
}

// commit also sends whatever was queued before, with the first of changes.
func (t *Table) commit(changes map[HostPort]*Forward) error {
	batch, deltas := map[HostPort]*Forward{}, map[element]int{}
	count := func(f *Forward, delta int) {
		if f != nil {
			for _, e := range t.elements(*f) {
				deltas[e] += delta
			}
		}
	}
	for port, f := range changes {
		batch[port] = f
		count(t.forwards[port], -1)
		if count(f, +1); len(deltas) >= batchSize {
			if err := t.flush(batch, deltas); err != nil {
				return err
			}
			clear(batch)
			clear(deltas)
		}
	}
	return t.flush(batch, deltas)
}

// flush is one transaction. Uses are counted, as a target may have several host ports.
func (t *Table) flush(batch map[HostPort]*Forward, deltas map[element]int) (err error) {
	deleted, added := map[*nftables.Set][]nftables.SetElement{}, map[*nftables.Set][]nftables.SetElement{}
	for e, delta := range deltas {
		switch uses := t.uses[e]; {
		case uses == 0 && delta > 0:
			added[e.set] = append(added[e.set], nftables.SetElement{Key: []byte(e.key), Val: []byte(e.value)})
		case uses > 0 && uses+delta == 0:
			deleted[e.set] = append(deleted[e.set], nftables.SetElement{Key: []byte(e.key)})
		}
	}
	for set, elements := range deleted {
		err = errors.Join(err, t.conn.SetDeleteElements(set, elements))
	}
	for set, elements := range added {
		err = errors.Join(err, t.conn.SetAddElements(set, elements))
	}
	if err := errors.Join(err, t.conn.Flush()); err != nil {
		return err
	}
	for e, delta := range deltas {
		if t.uses[e] += delta; t.uses[e] == 0 {
			delete(t.uses, e)
		}
	}
	for port, f := range batch {
		if t.forwards[port] = f; f == nil {
			delete(t.forwards, port)
		}
	}
	return nil
}

// A concatenation pads each field to four bytes.
func portField(n uint16) []byte { return []byte{byte(n >> 8), byte(n), 0, 0} }

func (p HostPort) protocolField() []byte {
	if p.UDP {
		return []byte{unix.IPPROTO_UDP, 0, 0, 0}
	}
	return []byte{unix.IPPROTO_TCP, 0, 0, 0}
}
