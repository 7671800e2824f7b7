package engine

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"yoq/bpf"
	"yoq/internal/state"
	"yoq/network"
)

// Traffic is what a running container has sent and received.
type Traffic struct {
	Service   string     `json:"service"`
	Container string     `json:"container"`
	Addr      netip.Addr `json:"ip"`
	Packets   uint64     `json:"packets"`
	Bytes     uint64     `json:"bytes"`
}

// Drop counts what a container could not send, for one reason.
type Drop struct {
	Service   string     `json:"service"`
	Container string     `json:"container"`
	Addr      netip.Addr `json:"ip"`
	Reason    string     `json:"reason"`
	Packets   uint64     `json:"packets"`
	// Label is what pairs call the container.
	Label string `json:"-"`
}

// Metrics is what the dataplane has counted. Drops and pairs include
// containers that have just ended.
type Metrics struct {
	Traffic []Traffic
	Drops   []Drop
	Pairs   []network.PairTraffic
	// These are always of the whole bridge.
	Labels []string
	Ports  map[uint16]network.PortTraffic
	Syncs  []network.ServiceSyncs
}

// Metrics returns the counts of a service or container, or with no name, of
// all on the bridge.
func (e *Engine) Metrics(service string) (Metrics, error) {
	counted, err := e.keeper.Metrics()
	if err != nil {
		return Metrics{}, err
	}
	m := Metrics{Ports: counted.Ports, Syncs: counted.Services}
	name, labels := strings.ToLower(service), map[string]bool{}
	for _, t := range counted.Endpoints {
		m.Labels = append(m.Labels, t.Label)
		if name != "" && !slices.Contains(t.Titles, name) {
			continue
		}
		labels[t.Label] = true
		row := Traffic{t.Label, t.Owner, t.Addr, t.Packets, t.Bytes}
		if len(t.Titles) > 0 {
			row.Container = t.Titles[0]
		}
		if name != "" && name != row.Container && name != t.Owner {
			row.Service = name
		}
		if !t.Ended {
			m.Traffic = append(m.Traffic, row)
		}
		for _, reason := range slices.Sorted(maps.Keys(t.Drops)) {
			m.Drops = append(m.Drops, Drop{row.Service, row.Container, t.Addr, reason, t.Drops[reason], t.Label})
		}
	}
	if name != "" && len(labels) == 0 {
		return Metrics{}, noSuchService(service)
	}
	slices.SortStableFunc(m.Traffic, func(a, b Traffic) int { return cmp.Compare(a.Service, b.Service) })
	m.Pairs = slices.DeleteFunc(counted.Pairs, func(p network.PairTraffic) bool { return name != "" && !labels[p.From] && !labels[p.To] })
	return m, nil
}

type noSuchService string

func (name noSuchService) Error() string {
	return fmt.Sprintf("no service or container %q is running; `yoq service ls` and `yoq ps` list them", string(name))
}

func (noSuchService) Unwrap() error { return state.ErrNotFound }

// NetworkStatus says how the bridge is served, or is nil while it is not up.
func (e *Engine) NetworkStatus() *network.Status { return e.keeper.Network() }

// Occupancy says how full the BPF maps are.
func (e *Engine) Occupancy() ([]bpf.Occupancy, error) { return e.keeper.Occupancy() }

// BlockIO is what a running container has asked of block devices.
type BlockIO struct {
	Container string `json:"container"`
	// CgroupID is that of its cgroup v2, or 0 if it has none of its own.
	CgroupID   uint64 `json:"cgroup_id"`
	ReadBytes  uint64 `json:"read_bytes"`
	WriteBytes uint64 `json:"write_bytes"`
	ReadOps    uint64 `json:"read_ops"`
	WriteOps   uint64 `json:"write_ops"`
}

// An UncountedError says why there are no counts of block I/O.
type UncountedError struct{ error }

// BlockIO returns the counts of a service or container, or with no name, of all.
func (e *Engine) BlockIO(ctx context.Context, service string) ([]BlockIO, error) {
	counts, err := e.keeper.BlockIO()
	if err != nil {
		return nil, UncountedError{err}
	}
	containers, err := e.namedOrRunning(ctx, nil)
	if err != nil {
		return nil, err
	}
	var rows []BlockIO
	for _, c := range slices.Backward(containers) {
		if n := counts[c.ID]; service == "" || slices.Contains(titles(c.Name, c.ID, c.Config), strings.ToLower(service)) {
			rows = append(rows, BlockIO{c.Name, c.run.CgroupID(), n.ReadBytes, n.WriteBytes, n.ReadOps, n.WriteOps})
		}
	}
	if service != "" && len(rows) == 0 {
		return nil, noSuchService(service)
	}
	return rows, nil
}
