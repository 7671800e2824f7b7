package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/wait"
	"yoq/manifest"
	"yoq/network"
)

// mesh is what the leader has said of the other nodes, and what the host has been told of it.
type mesh struct {
	peers     []wire.Peer
	endpoints map[string][]wire.Endpoint // by node
	routed    []manifest.Snapshot
	greeted   bool

	overlay *network.Overlay
	remote  map[string][]network.Endpoint
	routes  *app.ClusterRoutes
	// stale is set while the keeper has yet to follow the registry.
	stale bool
}

func (m *mesh) learn(orders wire.Orders) {
	if m.endpoints == nil {
		m.endpoints, m.remote = map[string][]wire.Endpoint{}, map[string][]network.Endpoint{}
	}
	maps.Copy(m.endpoints, orders.Endpoints)
	if orders.Peers != nil {
		m.peers = orders.Peers
		members := m.members()
		maps.DeleteFunc(m.endpoints, func(id string, _ []wire.Endpoint) bool { return !members[id].IsValid() })
	}
}

// members returns the nodes' addresses for gossip.
func (m *mesh) members() map[string]netip.AddrPort {
	members := map[string]netip.AddrPort{}
	for _, p := range m.peers {
		members[p.ID] = p.Gossip
	}
	return members
}

// greetPeers waits a little for the first gossip, without which every hub would look dead.
func (a *Agent) greetPeers(ctx context.Context) {
	group := a.gossip.Load()
	group.Expect(a.mesh.members())
	for began := time.Now(); !a.mesh.greeted && group.Alone() && time.Since(began) < 2*time.Second; {
		_ = wait.For(ctx, 10*time.Millisecond)
	}
	a.mesh.greeted = true
}

func (a *Agent) subnet() netip.Prefix { return a.welcome.Ranges.Subnet(a.welcome.Number) }

// tunnelOverhead is WireGuard's over IPv6, which is the greater.
const tunnelOverhead = 80

// settings have the lowest MTU of all nodes, since a packet may pass any hub.
func (a *Agent) settings() network.Settings {
	mtu := min(cmp.Or(a.Registration.MTU, 1500), 9000)
	for _, p := range a.mesh.peers {
		mtu = min(mtu, cmp.Or(p.MTU, mtu))
	}
	return network.Settings{Subnet: a.subnet(), Services: a.welcome.Ranges.Services, Cluster: a.welcome.Ranges.Containers, MTU: mtu - tunnelOverhead}
}

// checkFree refuses, before the cluster hears of it, a host whose bridge cannot be given another subnet.
func (a *Agent) checkFree() error {
	settings, err := a.Engine.NetworkSettings()
	if owners, _ := a.Engine.Registry().Owners(); err == nil && !settings.Cluster.IsValid() && len(owners) > 0 {
		return fmt.Errorf("%d containers are running on %s, and a cluster gives the bridge another subnet; stop them first", len(owners), settings.Subnet)
	}
	return err
}

// takeSubnet first removes the containers of the node's last life, if it had another subnet then.
func (a *Agent) takeSubnet(ctx context.Context) error {
	want := a.settings()
	now, err := a.Engine.NetworkSettings()
	want.MTU = cmp.Or(now.MTU, want.MTU)
	if err != nil || now == want {
		return err
	}
	if err := discardAll(ctx, a.host); err != nil {
		return err
	}
	return a.Engine.ConfigureNetwork(want)
}

// connect needs the applying lock. It tells the host of whatever has changed in the mesh, or in gossip.
func (a *Agent) connect(ctx context.Context) error {
	m := &a.mesh
	if m.peers == nil {
		return nil
	}
	if err := a.connectOverlay(); err != nil {
		return err
	}
	endpoints := shun(m.endpoints, a.Alive)
	errs := a.connectRemotes(endpoints)
	if m.stale {
		err := a.Engine.FollowCluster()
		m.stale = err != nil
		errs = errors.Join(errs, err)
	}
	if routes := routesTo(m.routed, endpoints); !reflect.DeepEqual(routes, m.routes) {
		if err := app.New(a.Engine, app.LogObserver(a.Log)).SetClusterRoutes(ctx, *routes); err != nil {
			return errors.Join(errs, err)
		}
		m.routes = routes
	}
	return errs
}

func (a *Agent) connectOverlay() error {
	m, registry := &a.mesh, a.Engine.Registry()
	if now, err := registry.Settings(); err != nil || now != a.settings() {
		m.stale = true
		if err := a.Engine.ConfigureNetwork(a.settings()); err != nil {
			return err
		}
	}
	overlay := &network.Overlay{
		Addr: netip.PrefixFrom(a.welcome.OverlayIP, a.welcome.Ranges.Nodes.Bits()), Port: a.Registration.WGListenPort,
		PrivateKey: a.file.WireGuardKey, Peers: route(a.id, m.peers, a.Alive),
	}
	if !reflect.DeepEqual(overlay, m.overlay) {
		if err := registry.SetOverlay(overlay); err != nil {
			return err
		}
		m.overlay, m.stale = overlay, true
	}
	return nil
}

// connectRemotes stores other nodes' endpoints, and drops those of nodes that have left, also from endpoints.
func (a *Agent) connectRemotes(endpoints map[string][]wire.Endpoint) error {
	m, registry := &a.mesh, a.Engine.Registry()
	members := m.members()
	stored, errs := registry.Remotes()
	for _, id := range stored {
		if !members[id].IsValid() {
			endpoints[id] = nil
		}
	}
	for _, id := range slices.Sorted(maps.Keys(endpoints)) {
		var plain []network.Endpoint
		for _, ep := range endpoints[id] {
			plain = append(plain, ep.Endpoint)
		}
		if old, told := m.remote[id]; id == a.id || told && reflect.DeepEqual(old, plain) {
			continue
		}
		m.stale = true
		if err := registry.SetRemote(id, plain); err != nil {
			errs = errors.Join(errs, err)
		} else {
			m.remote[id] = plain
		}
	}
	return errs
}

// routesTo lists no replica for a node that routes nothing.
func routesTo(apps []manifest.Snapshot, endpoints map[string][]wire.Endpoint) *app.ClusterRoutes {
	routes := &app.ClusterRoutes{Apps: apps}
	if len(apps) == 0 {
		return routes
	}
	for _, id := range slices.Sorted(maps.Keys(endpoints)) {
		for _, ep := range endpoints[id] {
			if ep.Routed != nil && !ep.Unready {
				r := *ep.Routed
				r.Withheld = ep.Draining
				routes.Replicas = append(routes.Replicas, r)
			}
		}
	}
	return routes
}

// shun drains the replicas on nodes that gossip has for dead, long before the leader
// moves them. But it may be only the agent that is down, so a service keeps its last.
func shun(endpoints map[string][]wire.Endpoint, alive func(id string) bool) map[string][]wire.Endpoint {
	serves := func(ep wire.Endpoint) bool { return ep.Routed != nil && !ep.Draining && !ep.Unready }
	served := map[[2]string]bool{}
	for id, all := range endpoints {
		for _, ep := range all {
			if serves(ep) && alive(id) {
				served[[2]string{ep.Routed.App, ep.Routed.Service}] = true
			}
		}
	}
	result := maps.Clone(endpoints)
	for id, all := range endpoints {
		if alive(id) {
			continue
		}
		result[id] = slices.Clone(all)
		for i, ep := range all {
			result[id][i].Draining = ep.Draining || serves(ep) && served[[2]string{ep.Routed.App, ep.Routed.Service}]
		}
	}
	return result
}
