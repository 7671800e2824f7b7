package firewall

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// Forward sends outside clients of a host port to a container.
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
	if err := t.commit(forwards, t.conn.SetAddElements); err != nil {
		return explain("forward ports", err)
	}
	return t.flows.forget(forwards)
}

// Remove stops forwarding, whether or not Add got as far as each of forwards.
func (t *Table) Remove(forwards []Forward) error {
	err := t.commit(forwards, func(set *nftables.Set, elements []nftables.SetElement) error {
		// Deleting what is absent would fail the whole transaction.
		return errors.Join(t.conn.SetAddElements(set, elements), t.conn.SetDeleteElements(set, elements))
	})
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return explain("stop forwarding ports", err)
	}
	return t.flows.forget(forwards)
}

func (t *Table) commit(forwards []Forward, queue func(*nftables.Set, []nftables.SetElement) error) error {
	for batch := range slices.Chunk(forwards, batchSize) {
		bySet := map[*nftables.Set][]nftables.SetElement{}
		for _, f := range batch {
			set := t.anyAddress
			if f.IP.IsValid() {
				set = t.oneAddress
			}
			bySet[set] = append(bySet[set], f.element())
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

// element pads each field to four bytes, as a concatenation requires.
func (f Forward) element() nftables.SetElement {
	port := func(n uint16) []byte { return []byte{byte(n >> 8), byte(n), 0, 0} }
	protocol := []byte{unix.IPPROTO_TCP, 0, 0, 0}
	if f.UDP {
		protocol[0] = unix.IPPROTO_UDP
	}
	return nftables.SetElement{
		Key: slices.Concat(f.IP.AsSlice(), protocol, port(f.Port)),
		Val: slices.Concat(f.Target.Addr().AsSlice(), port(f.Target.Port())),
	}
}
