package nftplane

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
	nft "yoq/network/internal/nftexpr"
)

// counters are sets that packets add to, with a counter in each element. A
// rule sees only its own table's, so some come in twos.
type counters struct {
	tallies []tally

	sent, groupSent, received                                       *nftables.Set
	denied, groupDenied, noBackend                                  *nftables.Set
	spoofed, forged, badProtocol, malformed, truncated              *nftables.Set
	pairTraffic, pairFlows, pairResets, pairDenied, groupPairDenied *nftables.Set
}

// A tally says how to read one of the counters.
type tally struct {
	set *nftables.Set
	// about returns the addresses that an element's key names.
	about func(key []byte) []netip.Addr
	add   func(total dataplane.Counters, key []byte, n expr.Counter)
}

func (s *sets) defineCounters() {
	traffic := func(t *dataplane.Traffic, n expr.Counter) {
		t.Packets += n.Packets
		t.Bytes += n.Bytes
	}
	drops := func(reason dataplane.Reason) func(*dataplane.Traffic, expr.Counter) {
		return func(t *dataplane.Traffic, n expr.Counter) {
			if t.Drops == nil {
				t.Drops = map[dataplane.Reason]uint64{}
			}
			t.Drops[reason] += n.Packets
		}
	}
	addr, port := nftables.TypeIPAddr, nftables.TypeIFName
	s.sent = s.perEndpoint(ipTable, "sent", addr, traffic)
	s.groupSent = s.perEndpoint(bridgeTable, "sent", addr, traffic)
	s.received = s.perEndpoint(bridgeTable, "received", port, traffic)
	s.denied = s.perEndpoint(ipTable, "drops_policy", addr, drops(dataplane.Denied))
	s.groupDenied = s.perEndpoint(bridgeTable, "drops_policy", addr, drops(dataplane.Denied))
	s.noBackend = s.perEndpoint(ipTable, "drops_no_backend", addr, drops(dataplane.NoBackend))
	s.spoofed = s.perEndpoint(bridgeTable, "drops_spoofed", port, drops(dataplane.Spoofed))
	s.forged = s.perEndpoint(ipTable, "drops_spoofed", addr, drops(dataplane.Spoofed))
	s.badProtocol = s.perEndpoint(bridgeTable, "drops_protocol", port, drops(dataplane.Protocol))
	s.malformed = s.perEndpoint(bridgeTable, "drops_malformed", port, drops(dataplane.Malformed))
	s.truncated = s.perEndpoint(ipTable, "drops_malformed", addr, drops(dataplane.Malformed))

	s.pairTraffic = s.perPair(ipTable, "pair_traffic", func(t *dataplane.PairTraffic, n expr.Counter) {
		t.Packets += n.Packets
		t.Bytes += n.Bytes
	})
	s.pairFlows = s.perPair(ipTable, "pair_flows", func(t *dataplane.PairTraffic, n expr.Counter) { t.Flows += n.Packets })
	s.pairResets = s.perPair(ipTable, "pair_resets", func(t *dataplane.PairTraffic, n expr.Counter) { t.Resets += n.Packets })
	denials := func(t *dataplane.PairTraffic, n expr.Counter) { t.Denied += n.Packets }
	s.pairDenied = s.perPair(ipTable, "pair_denied", denials)
	s.groupPairDenied = s.perPair(bridgeTable, "pair_denied", denials)
}

// perEndpoint defines a counter whose key is an address or a port's name.
func (s *sets) perEndpoint(
	table *nftables.Table, name string, key nftables.SetDatatype, add func(*dataplane.Traffic, expr.Counter),
) *nftables.Set {
	endpoint := addrFrom
	if key == nftables.TypeIFName {
		endpoint = func(key []byte) netip.Addr { return portAddress(unix.ByteSliceToString(key)) }
	}
	return s.keep(tally{
		set:   s.define(table, name, key),
		about: func(key []byte) []netip.Addr { return []netip.Addr{endpoint(key)} },
		add: func(total dataplane.Counters, key []byte, n expr.Counter) {
			t := total.Endpoints[endpoint(key)]
			add(&t, n)
			total.Endpoints[endpoint(key)] = t
		},
	})
}

func (s *sets) perPair(table *nftables.Table, name string, add func(*dataplane.PairTraffic, expr.Counter)) *nftables.Set {
	return s.keep(tally{
		set:   s.define(table, name, nftables.TypeIPAddr, nftables.TypeIPAddr, nftables.TypeInetService),
		about: func(key []byte) []netip.Addr { return []netip.Addr{addrFrom(key[:4]), addrFrom(key[4:8])} },
		add: func(total dataplane.Counters, key []byte, n expr.Counter) {
			pair := dataplane.Pair{Client: addrFrom(key[:4]), Server: addrFrom(key[4:8]), Port: binary.BigEndian.Uint16(key[8:])}
			t := total.Pairs[pair]
			add(&t, n)
			total.Pairs[pair] = t
		},
	})
}

func (c *counters) keep(t tally) *nftables.Set {
	t.set.Dynamic = true
	c.tallies = append(c.tallies, t)
	return t.set
}

// count must end its rule, which it cuts short if the set is full.
func count(set *nftables.Set, key ...field) nft.Exprs {
	return append(concat(firstRegister, key...), &expr.Dynset{
		SetName: set.Name, SrcRegKey: firstRegister, Operation: unix.NFT_DYNSET_OP_ADD, Exprs: nft.Exprs{&expr.Counter{}},
	})
}

// countPair returns rules that count a packet if it matches all of only.
func countPair(set *nftables.Set, d direction, only ...nft.Exprs) []nft.Exprs {
	match := nft.Rule(only...)
	return []nft.Exprs{
		nft.Rule(match, isTCP, count(set, d.client, d.server, d.port)),
		nft.Rule(match, isUDP, count(set, d.client, d.server, d.port)),
		nft.Rule(match, nft.Not(isTCP), nft.Not(isUDP), count(set, d.client, d.server, constant(0, 0))),
	}
}

// countFlow returns the rules that count a packet which has been let through.
func (c *counters) countFlow(d direction) []nft.Exprs {
	const rst = 0x04
	isReset := nft.Rule(isTCP, payload(expr.PayloadBaseTransportHeader, 13, 1).and(rst).is(rst))
	rules := append(countPair(c.pairTraffic, d), nft.Rule(isReset, count(c.pairResets, d.client, d.server, d.port)))
	if d.opens {
		rules = append(rules, countPair(c.pairFlows, d, isFirst)...)
	}
	return rules
}

// Counters implements [dataplane.Plane]. It has no [dataplane.TableFull]: those
// packets are dropped where no rule sees them.
func (p *Plane) Counters() (dataplane.Counters, error) {
	total := dataplane.Counters{
		Endpoints: map[netip.Addr]dataplane.Traffic{},
		Pairs:     map[dataplane.Pair]dataplane.PairTraffic{},
	}
	s := p.sets
	if s == nil {
		if !p.Installed() {
			return total, nil
		}
		s = newSets(0) // An earlier Plane's counters have the same names.
	}
	for _, t := range s.tallies {
		counts, err := p.read(t.set)
		if err != nil {
			return dataplane.Counters{}, err
		}
		for key, n := range counts {
			t.add(total, []byte(key), n)
		}
	}
	return total, nil
}

// forget deletes all that is counted about the addresses that are gone.
func (p *Plane) forget(gone func(netip.Addr) bool) error {
	b := p.begin()
	for _, t := range p.sets.tallies {
		counts, err := p.read(t.set)
		if err != nil {
			return err
		}
		for key := range counts {
			if slices.ContainsFunc(t.about([]byte(key)), gone) {
				b.replace([]element{{set: t.set, key: key}}, nil)
			}
		}
	}
	return explain("delete counters", b.commit())
}

// read returns a map, as a set that grows meanwhile can list an element twice.
func (p *Plane) read(set *nftables.Set) (map[string]expr.Counter, error) {
	elements, err := p.conn.GetSetElements(set)
	if err != nil {
		return nil, explain("read counters", err)
	}
	counts := make(map[string]expr.Counter, len(elements))
	for _, e := range elements {
		if e.Counter != nil {
			counts[string(e.Key)] = *e.Counter
		}
	}
	return counts, nil
}
