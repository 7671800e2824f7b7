package resolver

import (
	"net/netip"
	"sync"

	"yoq/network/internal/dataplane"
)

// Table is names, and who sees which. The zero one is empty, and it is safe for
// concurrent use.
type Table struct {
	mu    sync.RWMutex
	names map[dataplane.Name]netip.Addr
	views map[netip.Addr]dataplane.View
}

// Apply sets names' addresses and clients' views in one step. Zero values delete.
func (t *Table) Apply(names map[dataplane.Name]netip.Addr, views map[netip.Addr]dataplane.View) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.names, t.views = patch(t.names, names), patch(t.views, views)
}

func patch[K, V comparable](m, changes map[K]V) map[K]V {
	if m == nil {
		m = map[K]V{}
	}
	var zero V
	for key, value := range changes {
		if value == zero {
			delete(m, key)
		} else {
			m[key] = value
		}
	}
	return m
}

func (t *Table) lookUp(client netip.Addr, name string) (addr netip.Addr, known bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	first, second := dataplane.GlobalView, dataplane.DefaultView
	if own, has := t.views[client]; has {
		first, second = own, dataplane.GlobalView
	}
	if addr, known = t.names[dataplane.Name{View: first, Text: name}]; !known {
		addr, known = t.names[dataplane.Name{View: second, Text: name}]
	}
	return addr, known
}
