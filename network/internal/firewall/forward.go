package firewall

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// Forward sends the clients of a host port to a target.
type Forward struct {
	UDP bool
	// IP is the host's IPv4 address; zero means all of them but loopback.
	IP     netip.Addr
	Port   uint16
	Target netip.AddrPort
}

// batchSize keeps a transaction, and the errors it can bring, well within a
// netlink socket's buffers.
const batchSize = 512

// Add starts forwarding. After a failure, some of forwards may be in force.
func (t *Table) Add(forwards []Forward) error {
	if err := t.commit(forwards, +1, t.conn.SetAddElements); err != nil {
		return explain("forward ports", err)
	}
	return t.flows.forget(forwards)
}

// Remove stops forwarding, whether or not Add got as far as each of forwards.
func (t *Table) Remove(forwards []Forward) error {
	err := t.commit(forwards, -1, func(set *nftables.Set, elements []nftables.SetElement) error {
		// Deleting what is absent would fail the whole transaction.
		return errors.Join(t.conn.SetAddElements(set, elements), t.conn.SetDeleteElements(set, elements))
	})
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return explain("stop forwarding ports", err)
	}
	return t.flows.forget(forwards)
}

// A target may have several host ports, so its uses are counted.
type target struct {
	netip.AddrPort
	udp bool
}

// use adds delta to the uses of f's target, and reports whether that made the first or ended the last.
func (t *Table) use(f Forward, delta int) bool {
	key := target{f.Target, f.UDP}
	if t.targetUses[key] += delta; t.targetUses[key] > 0 {
		return t.targetUses[key] == delta
	}
	delete(t.targetUses, key)
	return true
}

func (t *Table) commit(forwards []Forward, delta int, queue func(*nftables.Set, []nftables.SetElement) error) error {
	for batch := range slices.Chunk(forwards, batchSize) {
		bySet := map[*nftables.Set][]nftables.SetElement{}
		for _, f := range batch {
			set, address := t.oneAddress, f.Target.Addr().AsSlice()
			if !f.IP.IsValid() {
				if set = t.anyAddress; !t.private && t.use(f, delta) {
					key := slices.Concat(address, f.protocolField(), portField(f.Target.Port()))
					bySet[t.targets] = append(bySet[t.targets], nftables.SetElement{Key: key})
				}
			}
			bySet[set] = append(bySet[set], nftables.SetElement{
				Key: slices.Concat(f.IP.AsSlice(), f.protocolField(), portField(f.Port)),
				Val: slices.Concat(address, portField(f.Target.Port())),
			})
		}
		for set, elements := range bySet {
			if err := queue(set, elements); err != nil {
				return err
			}
		}
		if err := t.conn.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// A concatenation pads each field to four bytes.
func portField(n uint16) []byte { return []byte{byte(n >> 8), byte(n), 0, 0} }

func (f Forward) protocolField() []byte {
	if f.UDP {
		return []byte{unix.IPPROTO_UDP, 0, 0, 0}
	}
	return []byte{unix.IPPROTO_TCP, 0, 0, 0}
}
