package app

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/fdpass"
	"yoq/internal/probe"
	"yoq/internal/router"
	"yoq/internal/state"
	"yoq/manifest"
	"yoq/network"
)

const (
	// handOverTime is how long a router waits for its successor to ask for the
	// listeners, and handOverGrace how long it then keeps idle clients.
	handOverTime  = 10 * time.Second
	handOverGrace = 2 * time.Second
	// lastRequests is how long a router with no successor waits for them.
	lastRequests = 5 * time.Second
)

// routing keeps the monitor's router as the apps and their replicas are.
type routing struct {
	*Manager
	router *router.Router
	bridge *engine.Bridge
	// takenOver is closed when a successor has the listeners.
	takenOver chan struct{}
	once      sync.Once

	mu sync.Mutex
	// releases are those that the last pass read. A record never changes.
	releases map[string]Release
	// refused are the listeners whose ports a service publishes.
	refused []router.ListenerReport
}

// newRouting takes the listeners of any monitor that is on its way out.
func newRouting(ctx context.Context, m *Manager, log *slog.Logger) *routing {
	r := &routing{Manager: m, bridge: m.engine.Bridge(), takenOver: make(chan struct{})}
	r.router = router.New(r.bridge.Dial, m.engine.Certs(), log)
	_, err := m.ask(ctx, query{TakeOver: true}, func(conn *fdpass.Conn) { r.router.Inherit(conn.TakeAll()) })
	if err == nil {
		_ = r.refresh(ctx) // The duty meets the same error.
	}
	return r
}

func isRouted(s manifest.Service) bool { return len(s.Routes) > 0 || domainOf(s) != "" }

func domainOf(s manifest.Service) string {
	if s.TLS == nil {
		return ""
	}
	return s.TLS.Domain
}

func hasRoutes(s manifest.Snapshot) bool { return slices.ContainsFunc(s.Services, isRouted) }

// wanted reports whether there is a duty to [routing.follow].
func (r *routing) wanted(ctx context.Context, apps []state.App) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	cluster, _ := r.clusterRoutes() // The duty of any other route reports it.
	return len(cluster.Apps) > 0 || slices.ContainsFunc(apps, func(app state.App) bool {
		if !app.Enabled || !app.Monitored {
			return false
		}
		release, err := r.serving(ctx, app, r.releases)
		return err != nil || hasRoutes(release.Snapshot) // An error must not close the listeners.
	})
}

func (r *routing) follow(ctx context.Context) error {
	// If the duty has ended because the routes have, this closes the listeners.
	defer func() { _ = r.refresh(context.WithoutCancel(ctx)) }()
	return r.engine.Until(ctx, func() (bool, error) { return false, r.refresh(ctx) })
}

// serving is [Manager.effective], by way of the releases that were read before.
func (r *routing) serving(ctx context.Context, app state.App, seen map[string]Release) (Release, error) {
	if app.Serving == "" {
		return r.Current(ctx, app.Name)
	}
	return r.recall(ctx, app.Name, app.Serving, seen)
}

func (r *routing) recall(ctx context.Context, app, id string, seen map[string]Release) (release Release, err error) {
	release = r.releases[id]
	if release.ID == "" {
		release = seen[id]
		if release.ID == "" {
			release, err = r.Release(ctx, app, id)
		}
	}
	if err == nil && seen != nil {
		seen[id] = release
	}
	return release, err
}

// refresh reads all that the router goes by. If it cannot, the routes stay as they were.
func (r *routing) refresh(ctx context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	apps, appsErr := r.db.Apps(ctx)
	cluster, err := r.clusterRoutes()
	if err := cmp.Or(appsErr, err); err != nil {
		return err
	}
	seen, snapshots, services := map[string]Release{}, cluster.Apps, cluster.services()
	var replicas []engine.Container
	for _, remote := range cluster.Replicas { // They are reached from the bridge too.
		replicas = append(replicas, engine.Container{Container: state.Container{ID: remote.Run}, Addr: remote.Addr})
	}
	for _, app := range apps {
		if !app.Enabled {
			continue
		}
		release, err := r.serving(ctx, app, seen)
		if err != nil {
			return err
		}
		snapshots = append(snapshots, release.Snapshot)
		if !hasRoutes(release.Snapshot) {
			continue
		}
		members, err := r.engine.Members(ctx, app.Name, "")
		if err != nil {
			return err
		}
		replicas = append(replicas, members...)
		for name, port := range backendsOf(release.Snapshot) {
			services = append(services, r.describe(ctx, release, name, port, members, seen))
		}
	}
	r.releases = seen
	slices.SortFunc(services, func(a, b router.Service) int { return cmp.Or(cmp.Compare(a.App, b.App), cmp.Compare(a.Name, b.Name)) })
	err = r.bridge.Follow(replicas)
	r.router.Update(services)
	addrs, addrsErr := r.addressesInForce()
	if addrsErr != nil && len(services) > 0 {
		return addrsErr
	}
	addrs, r.refused = listenersFor(addrs, snapshots...)
	r.router.Listen(addrs)
	return err
}

// backendsOf names the services that the router must know, each with the port
// that its replicas are dialled on if they publish none: that of the route's owner.
func backendsOf(s manifest.Snapshot) map[string]uint16 {
	ports := map[string]uint16{}
	for _, owner := range s.Services {
		var port uint16
		if i := slices.IndexFunc(owner.Ports, func(p manifest.Port) bool { return p.Protocol == "" }); i >= 0 {
			port = owner.Ports[i].Container
		}
		add := func(name string) { ports[name] = cmp.Or(ports[name], port) }
		if isRouted(owner) {
			add(owner.Name)
		}
		for _, route := range owner.Routes {
			for _, b := range route.Backends {
				add(b.Service)
			}
			if route.Mirror != "" {
				add(route.Mirror)
			}
		}
	}
	return ports
}

func (r *routing) describe(ctx context.Context, serving Release, name string, port uint16, members []engine.Container, seen map[string]Release) router.Service {
	spec := workloadsOf(serving.Snapshot)[name].service
	s := router.Service{App: serving.Snapshot.App, Name: name, Routes: spec.Routes, Domain: domainOf(spec)}
	for _, c := range members {
		if c.Config.Role.Name != name || !isWell(c) {
			continue
		}
		addr := routedAddr(c, port)
		s.Healthy++
		if !addr.IsValid() {
			continue
		}
		// During a rollout, a new replica speaks as its own release says.
		tls := spec.TLS
		if own, err := r.recall(ctx, s.App, c.Config.Role.Release, seen); err == nil && own.Created.After(serving.Created) {
			tls = workloadsOf(own.Snapshot)[name].service.TLS
		}
		replica := router.Replica{Run: fmt.Sprint(c.ID, " ", c.PID), Addr: addr}
		if tls != nil {
			replica.Peer = tls.Peer
		}
		s.Replicas = append(s.Replicas, replica)
	}
	return s
}

func isWell(c engine.Container) bool {
	return c.Status == engine.Running && c.Config.Role.Kind == container.Service && (!c.Config.Checked() || c.Health.State == probe.Healthy)
}

// routedAddr is not valid for a replica that is to get no requests.
func routedAddr(c engine.Container, port uint16) netip.AddrPort {
	if i := slices.IndexFunc(c.Config.Ports, func(p network.Port) bool { return p.Protocol == network.TCP }); i >= 0 {
		port = c.Config.Ports[i].Container
	}
	if port == 0 || c.Draining || c.Config.Role.Withheld() {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(c.Addr, port)
}

func (r *routing) running() bool { return r.router.Report().Running }

func (r *routing) report() router.Report {
	r.mu.Lock()
	defer r.mu.Unlock()
	report := r.router.Report()
	report.Listeners = append(report.Listeners, r.refused...)
	return report
}

// handOver passes the listeners to send, and closes them.
func (r *routing) handOver(send func(fds []int)) {
	defer r.once.Do(func() { close(r.takenOver) })
	var fds []int
	for _, socket := range r.router.Release() {
		defer socket.Close()
		fds = append(fds, int(socket.Fd()))
	}
	send(fds)
}

// outlast serves until a successor has the listeners, and then until the last connection has ended.
func (r *routing) outlast(ctx context.Context) {
	if !r.running() {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_ = r.engine.Until(ctx, func() (bool, error) {
			_ = r.refresh(ctx) // The successor may have migrated what is stored, and the last routes then do.
			return false, nil
		})
	}()
	select {
	case <-r.takenOver:
	case <-time.After(handOverTime):
	case <-ctx.Done():
	}
	r.router.Shutdown(ctx, handOverGrace)
}

func (r *routing) stop() {
	ctx, cancel := context.WithTimeout(context.Background(), lastRequests)
	defer cancel()
	r.router.Shutdown(ctx, 0)
}
