// Package firewall keeps yoq's nftables table: NAT outward, published ports
// inward, and no other way in. It touches no other table.
package firewall

import (
	"errors"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	nft "yoq/network/internal/nftexpr"
)

// Table is "table ip yoq" in one network namespace. It is not safe for
// concurrent use.
type Table struct {
	conn   *nftables.Conn
	table  *nftables.Table
	flows  flowTable
	bridge string
	subnet netip.Prefix

	// Maps to a container's address and port.
	anyAddress *nftables.Set // From protocol and port.
	oneAddress *nftables.Set // From address, protocol and port.
}

// Open connects to nftables in the calling thread's network namespace, and
// changes nothing yet.
func Open(bridge string, subnet netip.Prefix) (*Table, error) {
	// Closing a socket after a change waits for an RCU grace period: keep one.
	conn, err := nftables.New(nftables.AsLasting())
	if err != nil {
		return nil, explain("open nftables", err)
	}
	flows, err := openFlowTable()
	if err != nil {
		return nil, errors.Join(explain("open conntrack", err), conn.CloseLasting())
	}
	table := &nftables.Table{Name: "yoq", Family: nftables.TableFamilyIPv4}
	portMap := func(name string, key ...nftables.SetDatatype) *nftables.Set {
		return &nftables.Set{
			Table: table, Name: name, IsMap: true,
			KeyType:  nftables.MustConcatSetType(key...),
			DataType: nftables.MustConcatSetType(nftables.TypeIPAddr, nftables.TypeInetService),
		}
	}
	return &Table{
		conn: conn, table: table, flows: flows, bridge: bridge, subnet: subnet,
		anyAddress: portMap("ports", nftables.TypeInetProto, nftables.TypeInetService),
		oneAddress: portMap("address_ports", nftables.TypeIPAddr, nftables.TypeInetProto, nftables.TypeInetService),
	}, nil
}

// Installed reports whether the kernel has the table.
func (t *Table) Installed() bool {
	_, err := t.conn.ListTableOfFamily(t.table.Name, t.table.Family)
	return err == nil
}

// Install replaces the table with one that has no forwards, in a single
// transaction. Connections keep their translations, which live in conntrack.
func (t *Table) Install() error {
	if t.Installed() {
		t.conn.DelTable(t.table)
	}
	t.conn.AddTable(t.table)
	for _, set := range []*nftables.Set{t.anyAddress, t.oneAddress} {
		if err := t.conn.AddSet(set, nil); err != nil {
			return explain("install nftables table yoq", err)
		}
	}

	fromBridge, toBridge := nft.Link(expr.MetaKeyIIFNAME, t.bridge), nft.Link(expr.MetaKeyOIFNAME, t.bridge)
	// A forged packet for 127.0.0.1 is dropped by routing, which DNAT precedes.
	fromOutside := nft.Rule(nft.Not(fromBridge), nft.ToLocalAddress(), nft.Not(nft.Address(nft.Destination, netip.MustParsePrefix("127.0.0.0/8"))))

	t.addChain("prerouting", nftables.ChainTypeNAT, nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest,
		nft.Rule(fromOutside, nft.TranslateBy(t.oneAddress, nft.LoadDestination, nft.LoadProtocol, nft.LoadPort)),
		nft.Rule(fromOutside, nft.TranslateBy(t.anyAddress, nft.LoadProtocol, nft.LoadPort)),
	)
	t.addChain("forward", nftables.ChainTypeFilter, nftables.ChainHookForward, nftables.ChainPriorityFilter,
		nft.Rule(nft.Not(toBridge), nft.Verdict(expr.VerdictAccept)),
		nft.Rule(fromBridge, nft.Verdict(expr.VerdictAccept)), // Seen here only under br_netfilter.
		nft.Rule(nft.Conntrack(expr.CtKeySTATE, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), nft.Verdict(expr.VerdictAccept)),
		nft.Rule(nft.Conntrack(expr.CtKeySTATUS, nft.StatusDNAT), nft.Verdict(expr.VerdictAccept)),
		nft.Rule(nft.Verdict(expr.VerdictDrop)),
	)
	t.addChain("postrouting", nftables.ChainTypeNAT, nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource,
		nft.Rule(nft.Address(nft.Source, t.subnet), nft.Not(nft.Address(nft.Destination, t.subnet)), nft.Not(toBridge), nft.Masquerade()),
	)
	return explain("install nftables table yoq", t.conn.Flush())
}

func (t *Table) addChain(name string, kind nftables.ChainType, hook *nftables.ChainHook, priority *nftables.ChainPriority, rules ...nft.Exprs) {
	chain := t.conn.AddChain(&nftables.Chain{Table: t.table, Name: name, Type: kind, Hooknum: hook, Priority: priority})
	for _, r := range rules {
		t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: chain, Exprs: r})
	}
}

// Delete removes the table, if it is there.
func (t *Table) Delete() error {
	t.conn.DelTable(t.table)
	if err := t.conn.Flush(); !errors.Is(err, unix.ENOENT) {
		return explain("delete nftables table yoq", err)
	}
	return nil
}

// Close leaves the table in force.
func (t *Table) Close() error {
	t.flows.Close()
	return t.conn.CloseLasting()
}

func explain(op string, err error) error {
	return nft.Explain(op, "nf_tables, nft_chain_nat, nft_nat, nft_masq, nft_ct and nft_fib_ipv4", err)
}
