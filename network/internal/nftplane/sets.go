package nftplane

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/nftables"

	"yoq/network/internal/nftconn"
)

const tableName = "yoq_plane"

var (
	bridgeTable = &nftables.Table{Name: tableName, Family: nftables.TableFamilyBridge}
	ipTable     = &nftables.Table{Name: tableName, Family: nftables.TableFamilyIPv4}
	tables      = []*nftables.Table{bridgeTable, ipTable}
)

// dynamicSetSize is the kernel's bound on a set that packets add to. To state
// one would have its hash table allocated in full.
const dynamicSetSize = 65535

// sets is all the state in the tables.
type sets struct {
	all []*nftables.Set

	// These are made anew by each Plane, with its generation in their names.
	senders    *nftables.Set // An endpoint's port, MAC and address.
	receivers  *nftables.Set // Its MAC and address.
	selves     *nftables.Set // Its address twice: a rule cannot compare two fields.
	collective *nftables.Set
	unicast    ruleSets
	group      ruleSets // The rules that bear on broadcasts and multicasts.
	services   *nftables.Set
	slots      *nftables.Set // From a service and a slot to a backend.
	fallbacks  *nftables.Set // From a service to the backend of the slots not listed.
	isolationSets

	// These pass from Plane to Plane.
	ports     *nftables.Set // Never shrinks: a veth that outlives its endpoint stays guarded.
	datagrams *nftables.Set // Addresses beyond the subnet with recent flows other than TCP.
	counters
}

// ruleSets hold an opener, and the first and last address of a rule's prefix.
type ruleSets struct{ denied, allowed *nftables.Set }

func newSets(generation int) *sets {
	var (
		s                = new(sets)
		addr, mac, iface = nftables.TypeIPAddr, nftables.TypeEtherAddr, nftables.TypeIFName
	)
	own := func(table *nftables.Table, name string, key ...nftables.SetDatatype) *nftables.Set {
		return s.define(table, fmt.Sprintf("%s.%d", name, generation), key...)
	}
	rules := func(table *nftables.Table) ruleSets {
		return ruleSets{own(table, "denied", addr, addr, addr), own(table, "allowed", addr, addr, addr)}
	}
	s.senders = own(bridgeTable, "senders", iface, mac, addr)
	s.receivers = own(bridgeTable, "receivers", mac, addr)
	s.selves = own(ipTable, "selves", addr, addr)
	s.collective = own(ipTable, "collective", addr)
	s.unicast, s.group = rules(ipTable), rules(bridgeTable)
	s.services = own(ipTable, "services", addr)
	s.slots = own(ipTable, "slots", addr, nftables.TypeMark)
	s.slots.IsMap, s.slots.DataType = true, addr
	s.fallbacks = own(ipTable, "fallbacks", addr)
	s.fallbacks.IsMap, s.fallbacks.DataType = true, addr
	s.isolated, s.isolatedPorts = own(ipTable, "isolated", addr), own(bridgeTable, "isolated", iface)
	s.networks = own(ipTable, "networks", addr, nftables.TypeMark)
	s.networks.IsMap, s.networks.DataType = true, nftables.TypeMark
	s.members = own(ipTable, "members", nftables.TypeMark, addr)

	s.ports = s.define(bridgeTable, "ports", iface)
	s.datagrams = s.define(ipTable, "datagrams", addr)
	// Only TCP flows are tracked for longer than this when idle.
	s.datagrams.Dynamic, s.datagrams.HasTimeout, s.datagrams.Timeout = true, true, 10*time.Minute
	s.defineCounters()
	return s
}

func (s *sets) define(table *nftables.Table, name string, key ...nftables.SetDatatype) *nftables.Set {
	set := &nftables.Set{Table: table, Name: name, ID: uint32(len(s.all) + 1), KeyType: nftables.MustConcatSetType(key...)}
	if slices.Equal(key, []nftables.SetDatatype{nftables.TypeIFName}) {
		set.KeyByteOrder = nativeOrder // Or nft lists the names as empty.
	}
	s.all = append(s.all, set)
	return set
}

func (s *sets) has(set *nftables.Set) bool { return slices.ContainsFunc(s.all, sameAs(set)) }

func sameAs(a *nftables.Set) func(*nftables.Set) bool {
	return func(b *nftables.Set) bool { return a.Name == b.Name && a.Table.Family == b.Table.Family }
}

func nextGeneration(existing []*nftables.Set) int {
	last := 0
	for _, set := range existing {
		_, suffix, _ := strings.Cut(set.Name, ".")
		if generation, err := strconv.Atoi(suffix); err == nil {
			last = max(last, generation)
		}
	}
	return last + 1
}

// present returns those of the tables that the kernel has.
func present(conn *nftconn.Conn) []*nftables.Table {
	return slices.DeleteFunc(slices.Clone(tables), func(table *nftables.Table) bool {
		_, err := conn.ListTableOfFamily(table.Name, table.Family)
		return err != nil
	})
}

// listSets returns the sets that the kernel has in the tables.
func listSets(conn *nftconn.Conn) (all []*nftables.Set, err error) {
	// Unlike a transaction, this returns even if the kernel lacks nftables.
	if _, err := conn.ListTablesOfFamily(bridgeTable.Family); err != nil {
		return nil, err
	}
	for _, table := range present(conn) {
		sets, err := conn.GetSets(table)
		if err != nil {
			return nil, err
		}
		all = append(all, sets...)
	}
	return all, nil
}
