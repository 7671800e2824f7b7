package bpf

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
)

// Occupancy says how full a map is.
type Occupancy struct {
	Name string `json:"name"`
	Used int    `json:"used"`
	Max  int    `json:"max"`
}

// Occupancy describes, by name, each map that can fill up. That of flows is
// given in flows, which take two entries each.
func (n *Network) Occupancy() ([]Occupancy, error) {
	var all []Occupancy
	for _, name := range slices.Sorted(maps.Keys(n.maps)) {
		var o Occupancy
		var err error
		switch m := n.maps[name]; {
		case m.Type() == ebpf.Array || m.Type() == ebpf.PerCPUArray:
			continue
		case name == netMapFlows: // Too large to walk from here.
			var flows Flows
			flows, err = n.Sweep()
			o = Occupancy{name, flows.Live, flows.Max}
		default:
			o, err = occupancyOf(name, m)
		}
		if err != nil {
			return nil, err
		}
		all = append(all, o)
	}
	return all, nil
}

// Occupancy describes the map of counts.
func (s *Storage) Occupancy() (Occupancy, error) { return occupancyOf("storage_usage", s.Counts) }

// occupancyOf may count too many while entries are deleted, as that can send
// the walk back to the start.
func occupancyOf(name string, m *ebpf.Map) (Occupancy, error) {
	o := Occupancy{Name: name, Max: int(m.MaxEntries())}
	key := make([]byte, m.KeySize())
	err := m.NextKey(nil, key)
	for ; err == nil && o.Used < o.Max; err = m.NextKey(key, key) {
		o.Used++
	}
	if err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return o, fmt.Errorf("count the entries of %s: %w", name, err)
	}
	return o, nil
}
