package consensus

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// A Change sets a key or, with no value, deletes it. A key is a table's name, a slash and any text.
type Change struct {
	Key   string          `json:"key"`
	Value json.RawMessage `json:"value,omitempty"`
}

// Put returns the change that stores a value, which must be plain data.
func Put[T any](key string, value T) Change {
	text, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return Change{key, text}
}

// Table holds the values of one table, by the rest of their keys. They are never changed in place.
type Table map[string]json.RawMessage

// Map is what a server has applied. On a follower it may lag. It is safe for concurrent use.
type Map struct {
	mu     sync.RWMutex
	tables map[string]Table
	bytes  int
}

// Get returns nil if the key is not set.
func (m *Map) Get(key string) json.RawMessage {
	table, rest, _ := strings.Cut(key, "/")
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.tables[table][rest]
}

// Table returns a copy.
func (m *Map) Table(name string) Table {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return maps.Clone(m.tables[name])
}

// With returns a copy that has some changes made.
func (m *Map) With(changes ...Change) *Map {
	trial := new(Map)
	trial.change(append(m.all(), changes...), true)
	return trial
}

// Decode reads all of a table's values.
func Decode[T any](m *Map, table string) (map[string]*T, error) {
	values := map[string]*T{}
	for key, text := range m.Table(table) {
		values[key] = new(T)
		if err := json.Unmarshal(text, values[key]); err != nil {
			return nil, fmt.Errorf("read %s/%s: %w", table, key, err)
		}
	}
	return values, nil
}

func (m *Map) apply(data []byte) error {
	changes, err := decode(data)
	if err == nil {
		m.change(changes, false)
	}
	return err
}

func (m *Map) change(changes []Change, afresh bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if afresh || m.tables == nil {
		m.tables, m.bytes = map[string]Table{}, 0
	}
	for _, c := range changes {
		name, rest, _ := strings.Cut(c.Key, "/")
		if m.tables[name] == nil {
			m.tables[name] = Table{}
		}
		m.bytes += len(c.Value) - len(m.tables[name][rest])
		if len(c.Value) == 0 {
			delete(m.tables[name], rest)
		} else {
			m.tables[name][rest] = c.Value
		}
	}
}

func (m *Map) all() (changes []Change) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for name, table := range m.tables {
		for rest, value := range table {
			changes = append(changes, Change{name + "/" + rest, value})
		}
	}
	return changes
}

func (m *Map) size() int {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.bytes
}

// Tables lists the names of the tables.
func (m *Map) Tables() []string {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return slices.Sorted(maps.Keys(m.tables))
}
