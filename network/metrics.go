package network

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"yoq/network/internal/dataplane"
)

// Metrics is what has crossed the containers' links. Bytes are those of IP packets.
type Metrics struct {
	Endpoints []Traffic     `json:"endpoints"`
	Pairs     []PairTraffic `json:"pairs"`
	// Ports sums the pairs by the server's port, with all that have gone since [Up].
	Ports    map[uint16]PortTraffic `json:"ports,omitempty"`
	Services []ServiceSyncs         `json:"services,omitempty"`
}

// PortTraffic is both directions of the flows to a port.
type PortTraffic struct {
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
}

func addPort(ports map[uint16]PortTraffic, port uint16, more dataplane.PairTraffic) {
	if sum := ports[port]; more.Packets > 0 {
		ports[port] = PortTraffic{sum.Packets + more.Packets, sum.Bytes + more.Bytes}
	}
}

// Traffic is what one endpoint has sent and received.
type Traffic struct {
	Owner string     `json:"owner"`
	Addr  netip.Addr `json:"address"`
	// Label is its first service, or else its first name. Pairs go by that.
	Label string `json:"label"`
	// Titles are all its names and services.
	Titles []string `json:"titles"`
	// Ended is set for the minute that it is remembered afterwards.
	Ended   bool   `json:"ended,omitempty"`
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	// Drops counts what it could not send, by reason: "policy", "domain",
	// "spoofed", "protocol", "malformed", "no-backend" or "table-full".
	Drops map[string]uint64 `json:"drops,omitempty"`
}

// PairTraffic is both directions of the flows that From has opened to a port of To.
// Each is an endpoint's label, "host", "outside" for a client, or a server's
// address or refused name.
type PairTraffic struct {
	From        string `json:"from"`
	To          string `json:"to"`
	Port        uint16 `json:"port"`
	Connections uint64 `json:"connections"`
	Packets     uint64 `json:"packets"`
	Bytes       uint64 `json:"bytes"`
	// Errors are TCP resets, and the Denied packets and queries.
	Errors uint64 `json:"errors"`
	Denied uint64 `json:"denied"`
}

// A pairKey tells a container from what else may have its label, such as "host".
type pairKey struct {
	from, to party
	port     uint16
}

type party struct {
	label     string
	container bool
}

func addPair(pairs map[pairKey]PairTraffic, key pairKey, more dataplane.PairTraffic) {
	sum := pairs[key]
	sum.From, sum.To, sum.Port = key.from.label, key.to.label, key.port
	sum.Connections += more.Flows
	sum.Packets += more.Packets
	sum.Bytes += more.Bytes
	sum.Errors += more.Denied + more.Resets
	sum.Denied += more.Denied
	pairs[key] = sum
}

func (h *Host) partyAt(addr netip.Addr) party {
	switch m := h.topology.Member(addr); {
	case m != nil:
		return party{m.Label(), true}
	case addr == dataplane.Gateway(h.settings.Subnet) || slices.Contains(h.view.Addrs, addr):
		return party{label: "host"}
	case addr.IsUnspecified():
		return party{label: "outside"}
	}
	return party{label: addr.String()}
}

func (h *Host) keyOf(pair dataplane.Pair) pairKey {
	return pairKey{h.partyAt(pair.Client), h.partyAt(pair.Server), pair.Port}
}

// Metrics reads the counters, in the order of addresses and of labels.
func (h *Host) Metrics() (m Metrics, err error) {
	err = h.onDuty(func() error {
		counters, err := h.plane.Counters()
		if err == nil {
			m = h.label(counters)
		}
		return err
	})
	return m, err
}

func (h *Host) label(counters dataplane.Counters) Metrics {
	pairs, all := maps.Clone(h.retired), Metrics{Ports: maps.Clone(h.oldPorts), Services: h.syncs.sorted()}
	for pair, traffic := range counters.Pairs {
		if h.countedElsewhere(pair) {
			continue
		}
		addPair(pairs, h.keyOf(pair), traffic)
		addPort(all.Ports, pair.Port, traffic)
	}
	for _, m := range h.topology.Members() {
		if isRemote(m.Owner) {
			continue
		}
		counted := counters.Endpoints[m.Addr]
		t := Traffic{
			Owner: m.Owner, Addr: m.Addr, Label: m.Label(), Titles: m.Titles(), Ended: m.Withdrawn,
			Packets: counted.Packets, Bytes: counted.Bytes, Drops: map[string]uint64{},
		}
		for reason, n := range counted.Drops {
			if n > 0 {
				t.Drops[string(reason)] = n
			}
		}
		for what, n := range h.refusals.of(m.Addr) {
			reason, to := "domain", party{label: cmp.Or(what.name, "other names")}
			if what.server.IsValid() {
				reason, to = string(dataplane.Denied), h.partyAt(what.server)
			}
			t.Drops[reason] += n
			addPair(pairs, pairKey{from: h.partyAt(m.Addr), to: to}, dataplane.PairTraffic{Denied: n})
		}
		all.Endpoints = append(all.Endpoints, t)
	}
	all.Pairs = slices.SortedFunc(maps.Values(pairs), func(a, b PairTraffic) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To), cmp.Compare(a.Port, b.Port))
	})
	return all
}

// countedElsewhere leaves a pair to its client's host, so that the hosts' counts add up.
func (h *Host) countedElsewhere(pair dataplane.Pair) bool {
	return h.settings.Cluster.Contains(pair.Client) && !h.settings.Subnet.Contains(pair.Client)
}

// maxRetired bounds the pairs that are kept in this process.
const maxRetired = 1 << 16

// retirePairs keeps the counts of containers that are about to be forgotten,
// so that a service's do not fall when a backend is replaced.
func (h *Host) retirePairs(gone []netip.Addr) error {
	counters, err := h.plane.Counters()
	going := map[netip.Addr]bool{}
	for _, addr := range gone {
		going[addr] = true
	}
	for pair, traffic := range counters.Pairs {
		if !going[pair.Client] && !going[pair.Server] || h.countedElsewhere(pair) {
			continue
		}
		addPort(h.oldPorts, pair.Port, traffic)
		key := h.keyOf(pair)
		if _, known := h.retired[key]; known || len(h.retired) < maxRetired {
			addPair(h.retired, key, traffic)
		}
	}
	return err
}

// pruneRetired lets a pair go with the last container of either label.
func (h *Host) pruneRetired() {
	gone := func(p party) bool { return p.container && !h.topology.Knows(p.label) }
	maps.DeleteFunc(h.retired, func(key pairKey, _ PairTraffic) bool {
		return gone(key.from) || gone(key.to) || !key.from.container && !key.to.container
	})
}
