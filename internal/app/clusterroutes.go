package app

import (
	"context"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"slices"

	"yoq/internal/atomicfile"
	"yoq/internal/router"
	"yoq/manifest"
)

// ClusterRoutes are what a cluster's server routes, beside its own apps. They
// are a file, so that the router goes on while the server restarts.
type ClusterRoutes struct {
	Apps     []manifest.Snapshot `json:"apps"`
	Replicas []RoutedReplica     `json:"replicas"`
}

// RoutedReplica is a healthy replica on any node.
type RoutedReplica struct {
	App     string     `json:"app"`
	Service string     `json:"service"`
	Run     string     `json:"run"`
	Addr    netip.Addr `json:"address"`
	// Port is the first that it publishes over TCP, if any.
	Port     uint16 `json:"port,omitempty"`
	Peer     string `json:"peer,omitempty"`
	Withheld bool   `json:"withheld,omitempty"`
}

const clusterRoutesVersion = 1

func (m *Manager) clusterRoutesPath() string { return m.engine.RuntimeFile("routes") }

// SetClusterRoutes returns once the router has them.
func (m *Manager) SetClusterRoutes(ctx context.Context, routes ClusterRoutes) error {
	if len(routes.Apps) == 0 {
		if err := os.Remove(m.clusterRoutesPath()); err != nil {
			return ignoreAbsent(err)
		}
		m.refreshRoutes(ctx)
		m.engine.Announce()
		return nil
	}
	if err := errors.Join(atomicfile.Write(m.clusterRoutesPath(), clusterRoutesVersion, routes), m.engine.Monitor()); err != nil {
		return err
	}
	report, err := m.askRouter(ctx)
	for _, l := range report.Listeners {
		if l.Error != "" && slices.ContainsFunc(routes.Apps, func(s manifest.Snapshot) bool { return needsListener(s, l.Kind) }) {
			m.observer.Warn(l.Error)
		}
	}
	return err
}

func (m *Manager) clusterRoutes() (ClusterRoutes, error) {
	routes, err := atomicfile.Read[ClusterRoutes](m.clusterRoutesPath(), clusterRoutesVersion)
	return routes, ignoreAbsent(err)
}

func ignoreAbsent(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (c ClusterRoutes) services() (services []router.Service) {
	for _, snapshot := range c.Apps {
		all := workloadsOf(snapshot)
		for name, fallback := range backendsOf(snapshot) {
			s := router.Service{App: snapshot.App, Name: name, Routes: all[name].service.Routes, Domain: domainOf(all[name].service)}
			for _, r := range c.Replicas {
				if r.App != s.App || r.Service != name {
					continue
				}
				if r.Port == 0 {
					r.Port = fallback
				}
				s.Healthy++
				if !r.Withheld && r.Port != 0 {
					s.Replicas = append(s.Replicas, router.Replica{Run: r.Run, Addr: netip.AddrPortFrom(r.Addr, r.Port), Peer: r.Peer})
				}
			}
			services = append(services, s)
		}
	}
	return services
}
