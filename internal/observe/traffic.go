package observe

import (
	"context"
	"strings"

	"yoq/internal/app"
	"yoq/internal/engine"
	"yoq/network"
)

// title turns APP/SERVICE into the name by which the bridge knows it.
func title(service string) string {
	if owner, name, qualified := strings.Cut(service, "/"); qualified {
		return app.QualifiedName(owner, name)
	}
	return service
}

func (h Host) metrics(service string) (engine.Metrics, error) {
	if h.Cluster != nil {
		return h.Cluster.Metrics(service)
	}
	return h.Engine.Metrics(service)
}

// A directory says what the dataplane's labels mean. That of an app's service
// is SERVICE.APP.yoq.
type directory map[string]workload

type workload struct{ app, name *string }

func (h Host) directory(ctx context.Context, m engine.Metrics) (directory, error) {
	d := directory{}
	for _, label := range m.Labels {
		d[label] = workload{name: &label}
		if parts := strings.Split(label, "."); h.Cluster != nil && len(parts) == 3 && parts[2] == "yoq" { // No database has a cluster's containers.
			d[label] = workload{&parts[1], &parts[0]}
		}
	}
	members, err := h.Engine.DB().Members(ctx, "", "")
	for _, c := range members {
		role := c.Config.Role
		d[app.QualifiedName(role.App, role.Name)] = workload{&role.App, &role.Name}
	}
	return d, err
}

// Traffic returns what each container of a service has sent and received, or
// with no name, each on the bridge.
func (h Host) Traffic(service string) ([]engine.Traffic, error) {
	m, err := h.metrics(title(service))
	return orEmpty(m.Traffic), err
}

// Pair is the flows from a client to a server's port. An end's service is
// null if it is not a container, and its app also if it is in none.
type Pair struct {
	network.PairTraffic
	FromApp     *string `json:"from_app"`
	FromService *string `json:"from_service"`
	ToApp       *string `json:"to_app"`
	ToService   *string `json:"to_service"`
}

// Pairs returns those that a service is part of, or with no name, all.
func (h Host) Pairs(ctx context.Context, service string) ([]Pair, error) {
	m, err := h.metrics(title(service))
	if err != nil {
		return nil, err
	}
	d, err := h.directory(ctx, m)
	return each(m.Pairs, func(p network.PairTraffic) Pair {
		return Pair{p, d[p.From].app, d[p.From].name, d[p.To].app, d[p.To].name}
	}), err
}

// Drop counts what a container could not send, for one reason. The sender is named as in a [Pair].
type Drop struct {
	engine.Drop
	FromApp     *string `json:"from_app"`
	FromService *string `json:"from_service"`
}

// Drops returns those of a service, or with no name, all.
func (h Host) Drops(ctx context.Context, service string) ([]Drop, error) {
	m, err := h.metrics(title(service))
	if err != nil {
		return nil, err
	}
	d, err := h.directory(ctx, m)
	return each(m.Drops, func(drop engine.Drop) Drop { return Drop{drop, d[drop.Label].app, d[drop.Label].name} }), err
}
