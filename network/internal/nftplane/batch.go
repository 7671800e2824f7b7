package nftplane

import (
	"errors"
	"slices"

	"github.com/google/nftables"

	"yoq/network/internal/nftconn"
	nft "yoq/network/internal/nftexpr"
)

const (
	elementsPerCommit  = 4096 // A transaction must fit in the socket's buffer.
	elementsPerMessage = 1024 // A netlink attribute holds 64 KiB.
)

// An element is one of a set, or with a value one of a map.
type element struct {
	set        *nftables.Set
	key, value string
}

// A batch sends changes in order, in as few transactions as will hold them.
// After a failure it sends nothing, and commit returns the error.
type batch struct {
	conn           *nftconn.Conn
	deleted, added map[*nftables.Set][]nftables.SetElement
	size           int
	committed      []func()
	err            error
}

func (p *Plane) begin() *batch {
	return &batch{
		conn:    p.conn,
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
		b.err = b.conn.Flush()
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
