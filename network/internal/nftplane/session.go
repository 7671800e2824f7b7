package nftplane

import (
	"errors"
	"os"
	"slices"

	"github.com/google/nftables"

	"yoq/internal/netns"
	nft "yoq/network/internal/nftexpr"
)

const (
	// bufferSize is the default of net.core.wmem_max and rmem_max, which bind
	// in a user namespace. The kernel doubles it. A transaction must fit in one
	// buffer, and its acknowledgements in the other.
	bufferSize         = 208 << 10
	elementsPerCommit  = 4096
	elementsPerMessage = 1024 // A netlink attribute holds 64 KiB.
)

// A session is a lasting connection to nftables: closing one after a change
// waits for an RCU grace period.
type session struct {
	ns   *os.File
	conn *nftables.Conn
}

// dial must be called on a thread in s.ns.
func (s *session) dial() error {
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(growBuffers))
	if err != nil {
		return explain("open nftables", err)
	}
	old := session{conn: s.conn}
	s.conn = conn
	return old.close()
}

func growBuffers[Socket interface {
	SetReadBuffer(int) error
	SetWriteBuffer(int) error
}](s Socket) error {
	return errors.Join(s.SetReadBuffer(bufferSize), s.SetWriteBuffer(bufferSize))
}

func (s *session) flush() error {
	err := s.conn.Flush()
	if err != nil {
		// Answers may be left unread, and would be taken for the next request's.
		return errors.Join(err, netns.Do(s.ns, s.dial))
	}
	return nil
}

func (s *session) close() error {
	if s.conn == nil {
		return nil
	}
	return s.conn.CloseLasting()
}

// An element is one of a set, or with a value one of a map.
type element struct {
	set        *nftables.Set
	key, value string
}

// A batch sends changes in order, in as few transactions as will hold them.
// After a failure it sends nothing, and commit returns the error.
type batch struct {
	*session
	deleted, added map[*nftables.Set][]nftables.SetElement
	size           int
	committed      []func()
	err            error
}

func (s *session) begin() *batch {
	return &batch{
		session: s,
		deleted: map[*nftables.Set][]nftables.SetElement{},
		added:   map[*nftables.Set][]nftables.SetElement{},
	}
}

// replace deletes and adds elements in the same transaction.
func (b *batch) replace(deleted, added []element) {
	size := len(deleted) + len(added)
	if b.size+size > elementsPerCommit {
		b.err = b.commit()
	}
	b.size += size
	for _, e := range deleted {
		b.deleted[e.set] = append(b.deleted[e.set], nftables.SetElement{Key: []byte(e.key)})
	}
	for _, e := range added {
		b.added[e.set] = append(b.added[e.set], nftables.SetElement{Key: []byte(e.key), Val: []byte(e.value)})
	}
}

// create makes the tables and sets, unless they exist.
func (b *batch) create(sets []*nftables.Set) {
	for _, table := range tables {
		b.conn.AddTable(table)
	}
	for _, set := range sets {
		b.err = errors.Join(b.err, b.conn.AddSet(set, nil))
	}
}

func (b *batch) destroy(sets []*nftables.Set) {
	for _, set := range sets {
		b.conn.DelSet(set)
	}
}

// install makes the rules of chains the only ones in the tables. Chains that
// exist are kept, as a packet could slip between an old hook and a new.
func (b *batch) install(chains []chain) {
	if b.err != nil {
		return
	}
	for _, table := range tables {
		b.conn.FlushTable(table)
	}
	for _, c := range chains {
		b.conn.AddChain(c.Chain)
	}
	b.addRules(chains)
}

// rewrite replaces the rules of chains that exist.
func (b *batch) rewrite(chains []chain) {
	for _, c := range chains {
		b.conn.FlushChain(c.Chain)
	}
	b.addRules(chains)
}

func (b *batch) addRules(chains []chain) {
	for _, c := range chains {
		for _, rule := range c.rules {
			b.conn.AddRule(&nftables.Rule{Table: c.Table, Chain: c.Chain, Exprs: rule})
		}
	}
}

// onCommit has fn called once the last change queued is in force.
func (b *batch) onCommit(fn func()) { b.committed = append(b.committed, fn) }

func (b *batch) commit() error {
	b.queue(b.deleted, b.conn.SetDeleteElements)
	b.queue(b.added, b.conn.SetAddElements)
	if b.err == nil {
		b.err = b.flush()
	}
	if b.err == nil {
		for _, fn := range b.committed {
			fn()
		}
	}
	b.size, b.committed = 0, nil
	return b.err
}

func (b *batch) queue(bySet map[*nftables.Set][]nftables.SetElement, send func(*nftables.Set, []nftables.SetElement) error) {
	for set, elements := range bySet {
		for message := range slices.Chunk(elements, elementsPerMessage) {
			if b.err == nil {
				b.err = send(set, message)
			}
		}
	}
	clear(bySet)
}

func explain(op string, err error) error {
	return nft.Explain(op, "nf_tables, nft_chain_nat, nft_nat, nft_ct and nft_hash", err)
}
