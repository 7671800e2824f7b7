package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/google/nftables"

	"yoq/network/internal/dataplane"
)

// Host is what the table must know of the machine.
type Host struct {
	// Addrs are its addresses, and Source the one that the gateway stands for.
	// Only a private table uses them.
	Addrs  []netip.Addr
	Source netip.Addr
	// XDPLink is the index of the link on which XDP maps ports, or 0.
	XDPLink int
}

func (t *Table) hostSets() []*nftables.Set {
	if t.private {
		return []*nftables.Set{t.hostAddrs, t.gateway}
	}
	return []*nftables.Set{t.xdpLink}
}

// SetHost replaces what Install was told, in one transaction.
func (t *Table) SetHost(host Host) error {
	for _, set := range t.hostSets() {
		t.conn.FlushSet(set)
	}
	return explain("update nftables table yoq", errors.Join(t.queueHost(host), t.conn.Flush()))
}

func (t *Table) queueHost(host Host) error {
	if !t.private {
		if host.XDPLink == 0 {
			return nil
		}
		return t.conn.SetAddElements(t.xdpLink, []nftables.SetElement{{Key: binary.NativeEndian.AppendUint32(nil, uint32(host.XDPLink))}})
	}
	gateway := dataplane.Gateway(t.subnet).AsSlice()
	addrs := []nftables.SetElement{{Key: gateway}}
	for _, addr := range host.Addrs {
		addrs = append(addrs, nftables.SetElement{Key: addr.AsSlice()})
	}
	err := t.conn.SetAddElements(t.hostAddrs, addrs)
	if err != nil || !host.Source.IsValid() {
		return err
	}
	return t.conn.SetAddElements(t.gateway, []nftables.SetElement{{Key: gateway, Val: host.Source.AsSlice()}})
}

// OtherForwardFilter names a firewall, other than yoq's, that sees what the
// host forwards. It returns "" if there is none.
func (t *Table) OtherForwardFilter() (string, error) {
	chains, err := t.conn.ListChains()
	if err != nil {
		return "", explain("list the host's firewall", err)
	}
	for _, c := range chains {
		seesIPv4 := c.Table.Family == nftables.TableFamilyIPv4 || c.Table.Family == nftables.TableFamilyINet
		if seesIPv4 && c.Hooknum != nil && *c.Hooknum == *nftables.ChainHookForward && c.Table.Name != t.table.Name {
			return fmt.Sprintf("chain %s of table %s", c.Name, c.Table.Name), nil
		}
	}
	if legacy, _ := os.ReadFile("/proc/self/net/ip_tables_names"); slices.Contains(strings.Fields(string(legacy)), "filter") {
		return "the filter table of legacy iptables", nil
	}
	return "", nil
}
