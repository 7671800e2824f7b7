// Package firewall keeps yoq's nftables table: NAT outward, published ports
// inward, and no other way in. It touches no other table.
package firewall

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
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

	fromBridge, toBridge := link(expr.MetaKeyIIFNAME, t.bridge), link(expr.MetaKeyOIFNAME, t.bridge)
	// A forged packet for 127.0.0.1 is dropped by routing, which DNAT precedes.
	fromOutside := rule(not(fromBridge), toLocalAddress(), not(address(destination, netip.MustParsePrefix("127.0.0.0/8"))))

	t.addChain("prerouting", nftables.ChainTypeNAT, nftables.ChainHookPrerouting, nftables.ChainPriorityNATDest,
		rule(fromOutside, translateBy(t.oneAddress, loadDestination, loadProtocol, loadPort)),
		rule(fromOutside, translateBy(t.anyAddress, loadProtocol, loadPort)),
	)
	t.addChain("forward", nftables.ChainTypeFilter, nftables.ChainHookForward, nftables.ChainPriorityFilter,
		rule(not(toBridge), verdict(expr.VerdictAccept)),
		rule(fromBridge, verdict(expr.VerdictAccept)), // Seen here only under br_netfilter.
		rule(conntrack(expr.CtKeySTATE, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), verdict(expr.VerdictAccept)),
		rule(conntrack(expr.CtKeySTATUS, statusDNAT), verdict(expr.VerdictAccept)),
		rule(verdict(expr.VerdictDrop)),
	)
	t.addChain("postrouting", nftables.ChainTypeNAT, nftables.ChainHookPostrouting, nftables.ChainPriorityNATSource,
		rule(address(source, t.subnet), not(address(destination, t.subnet)), not(toBridge), masquerade()),
	)
	return explain("install nftables table yoq", t.conn.Flush())
}

func (t *Table) addChain(name string, kind nftables.ChainType, hook *nftables.ChainHook, priority *nftables.ChainPriority, rules ...exprs) {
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

// explain makes one line of err, which has one for each message of a batch.
func explain(op string, err error) error {
	var errno unix.Errno
	switch {
	case err == nil:
		return nil
	case !errors.As(err, &errno):
		return fmt.Errorf("%s: %w", op, err)
	case errno == unix.ENOENT || errno == unix.EOPNOTSUPP || errno == unix.EPROTONOSUPPORT:
		return fmt.Errorf("%s: %w; load the nf_tables, nft_chain_nat, nft_nat, nft_masq, nft_ct and nft_fib_ipv4 kernel modules", op, errno)
	}
	return fmt.Errorf("%s: %w", op, errno)
}
