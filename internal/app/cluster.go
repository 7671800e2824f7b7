package app

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/manifest"
)

// NewForCluster returns a manager of the apps in e, which is an [engine.Engine.Replica].
func NewForCluster(e *engine.Engine, nodes Site, observer Observer) *Manager {
	return &Manager{engine: e, site: nodes, db: e.DB(), observer: observer, clustered: true}
}

// Telling returns the same manager with another observer.
func (m *Manager) Telling(observer Observer) *Manager {
	other := *m
	other.observer = observer
	return &other
}

// Lead does for a cluster what the monitor does for a host, until ctx ends. The nodes probe and route.
func (m *Manager) Lead(ctx context.Context, log *slog.Logger) error {
	leader := &monitor{Manager: m, log: log, running: map[string]runningDuty{}}
	defer leader.dismiss()
	return m.site.Until(ctx, func() (bool, error) {
		apps, err := m.db.Apps(ctx)
		duties := map[string]duty{}
		if err = errors.Join(err, leader.appDuties(ctx, apps, duties)); err == nil {
			leader.assign(ctx, duties)
		}
		return false, err
	})
}

// Routed returns the snapshots in force that have routes.
func (m *Manager) Routed(ctx context.Context) (routed []manifest.Snapshot, _ error) {
	inForce, err := m.inForce(ctx)
	return slices.DeleteFunc(inForce, func(s manifest.Snapshot) bool { return !hasRoutes(s) }), err
}

func (m *Manager) inForce(ctx context.Context) (snapshots []manifest.Snapshot, _ error) {
	apps, err := m.db.Apps(ctx)
	for _, app := range apps {
		if app.Enabled {
			r, readErr := m.effective(ctx, app)
			snapshots = append(snapshots, r.Snapshot)
			err = errors.Join(err, readErr)
		}
	}
	return snapshots, err
}

// prepareCluster is [Manager.prepare] where the machine that gets the request is not the one that runs it.
func (m *Manager) prepareCluster(ctx context.Context, r *Record, o Options) error {
	if err := errors.Join(m.checkCertificates(ctx, r.Snapshot), m.checkCluster(ctx, r), m.pinConfigs(ctx, r)); err != nil {
		return err
	}
	return m.pinImages(ctx, r, nil, o)
}

func (m *Manager) checkCluster(ctx context.Context, r *Record) error {
	all, n := workloadsOf(r.Snapshot), needsOf(r)
	others, errs := m.inForce(ctx)
	for _, name := range r.Scope {
		if all[name].Build != nil {
			errs = errors.Join(errs, fmt.Errorf("%s: a cluster builds nothing; `yoq up --server` builds the image where it is run, and sends it", name))
		}
		for _, other := range others {
			if port, owner := takenPort(all[name].service, other); other.App != r.Snapshot.App && port != 0 {
				errs = errors.Join(errs, fmt.Errorf("%s: %s/%s publishes port %d on every node; publish another", name, other.App, owner, port))
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(n.secrets)) {
		_, err := m.engine.Secret(ctx, secretName(r.Snapshot, name))
		errs = errors.Join(errs, err)
	}
	for _, ref := range n.configs {
		_, err := m.db.Config(ctx, ref)
		errs = errors.Join(errs, err)
	}
	return errs
}

func takenPort(s manifest.Service, by manifest.Snapshot) (port uint16, owner string) {
	for _, other := range by.Services {
		for _, p := range other.Ports {
			if p.Host != 0 && p.HostLast == 0 && slices.ContainsFunc(s.Ports, func(q manifest.Port) bool {
				return q.Host == p.Host && q.HostLast == 0 && q.Protocol == p.Protocol && overlap(p.HostIP, q.HostIP)
			}) {
				return p.Host, other.Name
			}
		}
	}
	return 0, ""
}

// warnOfClusterLimits names what means something else on a cluster, or nothing.
func (m *Manager) warnOfClusterLimits(s manifest.Snapshot) {
	all := workloadsOf(s)
	for _, name := range all.names() {
		for _, mount := range all[name].Volumes {
			if mount.Kind == manifest.BindMount {
				m.observer.Warn(fmt.Sprintf("%s: %s is a path on whichever node runs it; put the files in the image or a config", name, mount.Source))
			}
		}
		if a := all[name].service.Alerts; a != nil && (a.LatencyP99MS != nil || a.ErrorRatePercent != nil) {
			m.observer.Warn(name + ": on a cluster, the alerts on latency and on errors never fire; alert on the servers' Prometheus series")
		}
	}
	if s.Backup != nil {
		m.observer.Warn(s.App + ": a cluster makes no backups, as every server has its state; drop the backup table")
	}
}

// checkNotPlaced keeps a node's own apps apart from its cluster's.
func (m *Manager) checkNotPlaced(ctx context.Context, app string) error {
	members, err := m.db.Members(ctx, app, "")
	if len(members) > 0 && members[0].Config.Role.Order != (container.Order{}) {
		return fmt.Errorf("app %s is run here by the cluster; add --server, or give this one another name with -p", app)
	}
	return err
}
