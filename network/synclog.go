package network

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"yoq/network/internal/dataplane"
	"yoq/network/internal/topology"
)

// The most services that a bridge can have, and the most endpoints of each.
const (
	MaxServices = dataplane.MaxServices
	MaxBackends = dataplane.MaxBackends
)

// ServiceSyncs tells how putting a service's endpoints in force has gone, since [Up].
type ServiceSyncs struct {
	Name string     `json:"name"`
	Addr netip.Addr `json:"address"`

	Succeeded uint64 `json:"succeeded"`
	Failed    uint64 `json:"failed"`
	// Of the failures, these were in writing names, in writing backends or
	// rules, and for want of room for another backend or service.
	NameFailures  uint64 `json:"name_failures"`
	PlaneFailures uint64 `json:"plane_failures"`
	Overflows     uint64 `json:"overflows"`
	// Emptied counts the times that it lost the last backend that took new flows.
	Emptied uint64 `json:"emptied"`

	// These are of the latest.
	Began      time.Time     `json:"began,omitzero"`
	Took       time.Duration `json:"took_ns"`
	Error      string        `json:"error,omitempty"`
	Overflowed bool          `json:"overflowed,omitempty"`

	backed bool
}

// These mark an error with the part of a sync that failed.
type (
	nameError     struct{ error }
	planeError    struct{ error }
	overflowError struct{ error }
)

func (e nameError) Unwrap() error  { return e.error }
func (e planeError) Unwrap() error { return e.error }

// A syncLog has the services with global names, by address.
type syncLog map[netip.Addr]*ServiceSyncs

// run calls sync, and counts it once for each of the members' services.
func (l syncLog) run(sync func() error, members ...*topology.Member) error {
	concerned := map[*ServiceSyncs]bool{}
	for _, m := range members {
		for _, s := range l.enter(m) {
			concerned[s] = true
		}
	}
	began := time.Now()
	err := sync()
	for s := range concerned {
		s.record(began, err)
	}
	return err
}

// enter returns the entries of m's services, making them if need be.
func (l syncLog) enter(m *topology.Member) (entries []*ServiceSyncs) {
	if m == nil {
		return nil
	}
	for _, s := range m.Services {
		if s.Network != "" {
			continue
		}
		if known := l[s.Addr]; known == nil || known.Name != s.Name {
			l[s.Addr] = &ServiceSyncs{Name: s.Name, Addr: s.Addr}
		}
		entries = append(entries, l[s.Addr])
	}
	return entries
}

func (s *ServiceSyncs) record(began time.Time, err error) {
	s.Began, s.Took, s.Error, s.Overflowed = began, time.Since(began), "", false
	if err == nil {
		s.Succeeded++
		return
	}
	s.Failed++
	s.Error = err.Error()
	switch {
	case errors.As(err, new(overflowError)):
		s.Overflows++
		s.Overflowed = true
	case errors.As(err, new(nameError)):
		s.NameFailures++
	case errors.As(err, new(planeError)):
		s.PlaneFailures++
	}
}

// follow is told of each change that the dataplane has taken.
func (l syncLog) follow(change dataplane.Change) {
	for addr, service := range change.Services {
		s, backed := l[addr], service != nil && len(service.Backends) > 0
		if s == nil {
			continue
		}
		if s.backed && !backed {
			s.Emptied++
		}
		s.backed = backed
	}
}

func (l syncLog) prune(t *topology.Topology) {
	maps.DeleteFunc(l, func(_ netip.Addr, s *ServiceSyncs) bool { return !t.Knows(s.Name) })
}

func (l syncLog) sorted() (all []ServiceSyncs) {
	for _, s := range l {
		all = append(all, *s)
	}
	slices.SortFunc(all, func(a, b ServiceSyncs) int { return cmp.Compare(a.Name, b.Name) })
	return all
}
