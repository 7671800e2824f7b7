package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/network"
)

// report sends the node's state whenever it changes, and at each beat.
// It fails if another machine has become this node.
func (a *Agent) report(ctx context.Context) error {
	a.workers.Go(func() {
		_ = a.Engine.Until(ctx, func() (bool, error) { // Without it, changes go with the next beat.
			poke(a.news)
			return false, nil
		})
	})
	var sent wire.Heartbeat
	due := time.NewTimer(time.Hour)
	defer due.Stop()
	for serial, trouble := uint64(1), a.complainer("send a heartbeat"); ; serial++ {
		overdue := false
		select {
		case <-ctx.Done():
			return nil
		case <-a.news:
		case <-due.C:
			overdue = true
		}
		now, pause, err := a.observe(ctx)
		if err == nil && (now.Cursor == wire.Cursor{} || !overdue && reflect.DeepEqual(now, sent)) {
			continue
		} else if err == nil {
			beat := now
			beat.Address, beat.Sent, beat.Process, beat.Serial = a.Registration.Address, time.Now(), a.process, serial
			limited, cancel := context.WithTimeout(ctx, max(pause, 3*time.Second))
			err = wire.Send(limited, a.Client, http.MethodPost, "/agents/"+a.id+"/heartbeat", beat)
			cancel()
		}
		if wire.StatusOf(err) == http.StatusConflict {
			return err
		}
		trouble(err)
		if err != nil {
			now, pause = wire.Heartbeat{}, retryAfter
		}
		sent = now
		due.Reset(pause)
	}
}

// observe reads the jobs before the containers, so a revision is never ahead of what is said of it.
func (a *Agent) observe(ctx context.Context) (_ wire.Heartbeat, beat time.Duration, _ error) {
	a.purge(ctx)
	a.mu.Lock()
	now := wire.Heartbeat{Cursor: a.cursor, Purged: slices.Clone(a.purged), Replicas: []wire.Replica{}, GPUs: a.gpus.Load()}
	beat = a.beat
	replicas := map[string]wire.Replica{}
	for id, j := range a.jobs {
		replicas[id] = wire.Replica{ID: id, Revision: j.revision, Failure: j.failure}
	}
	a.mu.Unlock()
	containers, err := placed(ctx, a.Engine)
	for _, c := range containers {
		r := wire.Replica{
			ID: c.ID, Revision: replicas[c.ID].Revision, Failure: replicas[c.ID].Failure,
			Status: c.Status, Started: c.Started, Finished: c.Finished, ExitCode: c.ExitCode, OOMKilled: c.OOMKilled, Restarts: c.Restarts,
			Health: c.Health, Warning: a.Engine.PeerWarning(c), Addr: c.Addr, Ports: c.Ports, Endpoint: a.endpointOf(c),
		}
		if order := c.Config.Role.Order; order.Before != startOf(c) {
			r.Run = order.Run
		}
		if c.Status == engine.Created && c.Unfinished() { // It is being launched, or its end recorded.
			r.Status = engine.Restarting
		}
		replicas[c.ID] = r
	}
	for _, id := range slices.Sorted(maps.Keys(replicas)) {
		now.Replicas = append(now.Replicas, replicas[id])
	}
	return now, beat, err
}

func (a *Agent) endpointOf(c engine.Container) *wire.Endpoint {
	if !c.Addr.IsValid() {
		return nil
	}
	ep, err := a.Engine.Registry().Lookup(c.ID)
	if err != nil { // It has just ended.
		return nil
	}
	role, shared := c.Config.Role, &wire.Endpoint{Endpoint: ep}
	shared.Subnet, shared.MTU = netip.Prefix{}, 0
	if slices.ContainsFunc(c.Config.Ports, func(p network.Port) bool { return p.Host == 0 || p.HostLast != 0 }) {
		shared.Ports = nil // What was free here may not be elsewhere.
	}
	if role.Kind == container.Service && c.Status == engine.Running {
		shared.Routed = &app.RoutedReplica{App: role.App, Service: role.Name, Run: fmt.Sprint(c.ID, "-", c.PID), Addr: c.Addr}
		if i := slices.IndexFunc(c.Config.Ports, func(p network.Port) bool { return p.Protocol == network.TCP }); i >= 0 {
			shared.Routed.Port = c.Config.Ports[i].Container
		}
		if c.Config.Peer == container.PeerWarn || c.Config.Peer == container.PeerRequire {
			shared.Routed.Peer = string(c.Config.Peer)
		}
	}
	return shared
}

// purge removes the volumes of apps that have gone, once their containers have.
func (a *Agent) purge(ctx context.Context) {
	var apps []string
	a.mu.Lock()
	if a.work != nil {
		apps = slices.DeleteFunc(slices.Clone(a.work.Purge), func(app string) bool { return slices.Contains(a.purged, app) })
	}
	a.mu.Unlock()
	for _, name := range apps {
		_, err := a.Engine.DB().App(ctx, name)
		if errors.Is(err, state.ErrNotFound) { // Otherwise they are those of the host's own app.
			if members, err := a.Engine.Members(ctx, name, ""); err != nil || len(members) > 0 {
				continue
			}
			err = a.host.RemoveVolumes(ctx, name, app.LogObserver(a.Log))
		}
		if err != nil {
			a.Log.Error("remove an app's volumes", "app", name, "error", err)
		}
		a.mu.Lock()
		a.purged = append(a.purged, name)
		a.mu.Unlock()
	}
}
