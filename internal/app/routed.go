package app

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"yoq/internal/engine"
	"yoq/internal/router"
	"yoq/internal/wait"
	"yoq/manifest"
)

// refreshRoutes returns once the router has seen all that is stored. If the
// monitor cannot be asked, the next announcement tells it.
func (m *Manager) refreshRoutes(ctx context.Context) {
	_, _ = m.ask(ctx, query{Refresh: true}, nil)
}

// askRouter refreshes it, and waits for a monitor that is starting or handing over.
func (m *Manager) askRouter(ctx context.Context) (router.Report, error) {
	for began := time.Now(); ; {
		report, err := m.ask(ctx, query{Refresh: true}, nil)
		if !errors.Is(err, errNoMonitor) && !report.Leaving || !m.engine.Monitored() || time.Since(began) > queryTime {
			return report.Router, err
		}
		if err := wait.For(ctx, glance/2); err != nil {
			return router.Report{}, err
		}
	}
}

// checkListeners finds, before anything changes, the addresses that an app's routes cannot have.
func (m *Manager) checkListeners(ctx context.Context, s manifest.Snapshot) error {
	if !hasRoutes(s) {
		return nil
	}
	addrs, err := m.addressesInForce()
	if err != nil {
		return err
	}
	report, _ := m.askRouter(ctx) // With no router, none is ours.
	addrs, refused := listenersFor(addrs, s)
	for _, l := range refused {
		if l.Kind != router.Redirect {
			err = errors.Join(err, errors.New(l.Error))
		}
	}
	for _, kind := range []router.ListenerKind{router.Proxy, router.HTTPS} {
		if addrs[kind].IsValid() && !report.Listener(kind).Running {
			socket, bindErr := router.Bind(kind, addrs[kind])
			err = errors.Join(err, bindErr)
			if bindErr == nil {
				_ = socket.Close()
			}
		}
	}
	return err
}

// usesListener reports whether a service depends on a listener.
func usesListener(s manifest.Service, kind router.ListenerKind) bool {
	if kind == router.Proxy {
		return len(s.Routes) > 0
	}
	return domainOf(s) != ""
}

func needsListener(s manifest.Snapshot, kind router.ListenerKind) bool {
	return slices.ContainsFunc(s.Services, func(s manifest.Service) bool { return usesListener(s, kind) })
}

// listeningTime is how long a replica with no health check is given to listen.
const listeningTime = 5 * time.Second

// awaitRoutes returns once a completed release's routes answer.
func (m *Manager) awaitRoutes(ctx context.Context, r Release) error {
	if !hasRoutes(r.Snapshot) {
		return nil
	}
	if err := m.awaitBackends(ctx, r); err != nil {
		return err
	}
	if err := m.engine.Monitor(); err != nil {
		return err
	}
	report, err := m.askRouter(ctx)
	if err != nil {
		return fmt.Errorf("start the router: %w", err)
	}
	for _, route := range report.Routes {
		if route.Shadowed {
			m.observer.Warn(fmt.Sprintf("route %s of %s/%s gets no requests: %s", route.Route.Name, route.App, route.Service, route.Degraded))
		}
	}
	for _, l := range report.Listeners {
		switch {
		case l.Running || !needsListener(r.Snapshot, l.Kind):
		case l.Kind == router.Redirect: // TLS works without it.
			m.observer.Warn(l.Error)
		default:
			err = errors.Join(err, errors.New(l.Error))
		}
	}
	return err
}

func (m *Manager) awaitBackends(ctx context.Context, r Release) error {
	ports := backendsOf(r.Snapshot)
	for began := time.Now(); ; {
		members, err := m.engine.Members(ctx, r.Snapshot.App, "")
		deaf := slices.DeleteFunc(members, func(c engine.Container) bool {
			fallback, routed := ports[c.Config.Role.Name]
			addr := routedAddr(c, fallback)
			return !routed || !isWell(c) || !addr.IsValid() || c.Config.Role.Release != r.ID || c.Listening()[addr.Port()]
		})
		if err != nil || len(deaf) == 0 {
			return err
		}
		if time.Since(began) > listeningTime {
			for _, c := range deaf {
				m.observer.Warn(fmt.Sprintf("%s does not listen yet on port %d, where its route leads; a health check would hold its requests back",
					c.Name, routedAddr(c, ports[c.Config.Role.Name]).Port()))
			}
			return nil
		}
		if err := wait.For(ctx, glance+time.Since(began)/20); err != nil {
			return err
		}
	}
}

// listenersFor narrows addrs to those that the apps need. It leaves a port to the service that publishes it.
func listenersFor(addrs router.Addresses, apps ...manifest.Snapshot) (wanted router.Addresses, refused []router.ListenerReport) {
	wanted = router.Addresses{}
	for _, kind := range slices.Sorted(maps.Keys(addrs)) {
		addr := addrs[kind]
		if !addr.IsValid() || !slices.ContainsFunc(apps, func(s manifest.Snapshot) bool { return needsListener(s, kind) }) {
			continue
		}
		takes := func(p manifest.Port) bool {
			return p.Host == addr.Port() && p.HostLast == 0 && p.Protocol == "" && overlap(p.HostIP, addr.Addr())
		}
		wanted[kind] = addr
		for _, app := range apps {
			for _, s := range app.Services {
				if wanted[kind].IsValid() && slices.ContainsFunc(s.Ports, takes) {
					delete(wanted, kind)
					err := kind.Unavailable(addr, app.App+"/"+s.Name+" publishes that port", "give it another host port")
					refused = append(refused, router.ListenerReport{Kind: kind, Addr: addr, Error: err.Error()})
				}
			}
		}
	}
	return wanted, refused
}

// blameListeners marks the services whose routes cannot be reached.
func (m *Manager) blameListeners(ctx context.Context, s manifest.Snapshot, statuses []Status) {
	if !hasRoutes(s) {
		return
	}
	report, _ := m.askRouter(ctx) // The rest of the status is still worth showing.
	all := workloadsOf(s)
	for i, status := range statuses {
		for _, l := range report.Listeners {
			if l.Running || !usesListener(all[status.Name].service, l.Kind) || statuses[i].Cause != "" {
				continue
			}
			statuses[i].Cause = l.Error
			if status.Status == "running" && l.Kind != router.Redirect {
				statuses[i].Status = "degraded"
			}
		}
	}
}
