// Package nftrace works out what the host's nftables rules, iptables-nft's
// among them, would do to a packet. It sends none and changes nothing.
//
// It knows links, addresses, protocols, ports and conntrack states. A rule
// that asks about anything else is taken not to match.
package nftrace

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// Ruleset is a copy of the tables that see routed IPv4 packets.
type Ruleset []*Table

// Table is one of the families "ip" and "inet".
type Table struct {
	Family, Name string

	bases  []*nftables.Chain
	chains map[string][]*nftables.Rule
	sets   map[string]set
}

// Chain is a base chain: one that a hook calls.
type Chain struct {
	Table *Table
	Name  string
}

// String names c as the nft program's commands do.
func (c Chain) String() string { return c.Table.Family + " " + c.Table.Name + " " + c.Name }

// HasChain reports whether t has a chain of that name, base or not.
func (t *Table) HasChain(name string) bool {
	_, ok := t.chains[name]
	return ok
}

var families = map[nftables.TableFamily]string{nftables.TableFamilyIPv4: "ip", nftables.TableFamilyINet: "inet"}

const flagDormant = 1 // NFT_TABLE_F_DORMANT

// Read copies the tables of the calling thread's network namespace, but for
// those named except. Asking makes the kernel load nf_tables if it has not.
func Read(except string) (Ruleset, error) {
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return nil, fmt.Errorf("open nftables: %w", err)
	}
	defer func() { _ = conn.CloseLasting() }()

	tables, err := conn.ListTables()
	if err != nil {
		return nil, fmt.Errorf("list nftables tables: %w", err)
	}
	var rules Ruleset
	for _, t := range tables {
		if families[t.Family] == "" || t.Name == except || dormant(t) {
			continue
		}
		table, err := readTable(conn, t)
		if err != nil {
			return nil, fmt.Errorf("read nftables table %s %s: %w", families[t.Family], t.Name, err)
		}
		rules = append(rules, table)
	}
	return rules, nil
}

// dormant undoes the library's reading of the flags in the wrong byte order.
func dormant(t *nftables.Table) bool {
	return binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, t.Flags))&flagDormant != 0
}

func readTable(conn *nftables.Conn, from *nftables.Table) (*Table, error) {
	chains, err := conn.ListChainsOfTableFamily(from.Family)
	if err != nil {
		return nil, err
	}
	t := &Table{Family: families[from.Family], Name: from.Name, chains: map[string][]*nftables.Rule{}, sets: map[string]set{}}
	for _, c := range slices.DeleteFunc(chains, func(c *nftables.Chain) bool { return c.Table.Name != from.Name }) {
		if c.Hooknum != nil {
			t.bases = append(t.bases, c)
		}
		if t.chains[c.Name], err = conn.GetRules(from, c); err != nil {
			return nil, fmt.Errorf("chain %s: %w", c.Name, err)
		}
		for _, rule := range t.chains[c.Name] {
			if err := t.readSets(conn, from, rule); err != nil {
				return nil, err
			}
		}
	}
	return t, nil
}

func (t *Table) readSets(conn *nftables.Conn, from *nftables.Table, rule *nftables.Rule) error {
	for _, e := range rule.Exprs {
		lookup, ok := e.(*expr.Lookup)
		if !ok {
			continue
		}
		if _, have := t.sets[lookup.SetName]; have {
			continue
		}
		s, err := readSet(conn, from, lookup.SetName)
		if err != nil {
			return fmt.Errorf("set %s: %w", lookup.SetName, err)
		}
		t.sets[lookup.SetName] = s
	}
	return nil
}
