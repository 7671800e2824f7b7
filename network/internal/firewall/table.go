// Package firewall keeps yoq's nftables table: NAT outward, published ports
// inward, and no other way in. It touches no other table.
package firewall

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	"yoq/network/internal/nftconn"
	nft "yoq/network/internal/nftexpr"
)

// Table is "table ip yoq" in one network namespace. It is not safe for
// concurrent use.
type Table struct {
	conn    *nftconn.Conn
	table   *nftables.Table
	flows   flowTable
	subnet  netip.Prefix
	cluster netip.Prefix // Not valid on a single host.
	private bool

	anyAddress, oneAddress portSets
	// What the kernel has. Both are nil until Install.
	forwards map[HostPort]*Forward
	uses     map[element]int

	// On the host: what XDP sends to containers, and the link that it is on.
	targets, xdpLink *nftables.Set
	// In a private namespace: the host's addresses, and the one for the gateway.
	hostAddrs, gateway *nftables.Set
}

// Open connects to nftables in the calling thread's network namespace, and
// changes nothing yet. If that namespace is private, forwards are for clients
// on the bridge, and the gateway is made to stand for the host.
func Open(subnet, cluster netip.Prefix, private bool) (*Table, error) {
	conn, err := nftconn.Dial()
	if err != nil {
		return nil, explain("open nftables", err)
	}
	flows, err := openFlowTable(dataplane.Gateway(subnet))
	if err != nil {
		return nil, errors.Join(explain("open conntrack", err), conn.Close())
	}
	table := &nftables.Table{Name: "yoq", Family: nftables.TableFamilyIPv4}
	addr, protocol, port := nftables.TypeIPAddr, nftables.TypeInetProto, nftables.TypeInetService
	concat := nftables.MustConcatSetType
	return &Table{
		conn: conn, table: table, flows: flows, subnet: subnet, cluster: cluster, private: private,
		anyAddress: newPortSets(table, "ports", protocol, port),
		oneAddress: newPortSets(table, "address_ports", addr, protocol, port),
		targets:    &nftables.Set{Table: table, Name: "xdp_targets", KeyType: concat(addr, protocol, port)},
		xdpLink:    &nftables.Set{Table: table, Name: "xdp_link", KeyType: nftables.TypeIFIndex, KeyByteOrder: binaryutil.NativeEndian},
		hostAddrs:  &nftables.Set{Table: table, Name: "host", KeyType: addr},
		gateway:    &nftables.Set{Table: table, Name: "gateway", KeyType: addr, IsMap: true, DataType: addr},
	}, nil
}

// Installed reports whether the kernel has the table.
func (t *Table) Installed() bool {
	_, err := t.conn.ListTableOfFamily(t.table.Name, t.table.Family)
	return err == nil
}

// Intact reports whether the table is there, and no chain has lost rules.
func (t *Table) Intact() bool {
	emptied := func(c chain) bool { return t.conn.LacksRules(c.Chain, len(c.rules)) }
	return t.conn.Holds(func() bool { return t.Installed() && !slices.ContainsFunc(t.chains(), emptied) })
}

// Install replaces the table. Unless there are hundreds of forwards, that is a
// single transaction. Connections keep their translations, which live in conntrack.
func (t *Table) Install(host Host, forwards []Forward) error {
	const op = "install nftables table yoq"
	if t.Installed() {
		t.conn.DelTable(t.table)
	}
	t.conn.AddTable(t.table)
	t.forwards, t.uses = map[HostPort]*Forward{}, map[element]int{}
	sets := append(t.hostSets(), t.anyAddress.first, t.oneAddress.first)
	if !t.private {
		for _, s := range []portSets{t.anyAddress, t.oneAddress} {
			sets = append(sets, s.slots, s.shared, s.waiting)
		}
		sets = append(sets, t.targets)
	}
	for _, set := range sets {
		if err := t.conn.AddSet(set, nil); err != nil {
			return explain(op, err)
		}
	}
	if err := t.queueHost(host); err != nil {
		return explain(op, err)
	}

	for _, c := range t.chains() {
		t.conn.AddChain(c.Chain)
		for _, rule := range c.rules {
			t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: c.Chain, Exprs: rule})
		}
	}
	return t.settle(op, byPort(forwards, nil))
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
	return t.conn.Close()
}

func explain(op string, err error) error {
	return nft.Explain(op, "nf_tables, nft_chain_nat, nft_nat, nft_masq, nft_ct, nft_hash and nft_fib_ipv4", err)
}
