package observe

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"yoq/internal/alert"
	"yoq/internal/app"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/state"
	"yoq/manifest"
	"yoq/network"
)

// A survey is one look at the containers, the keeper and the monitor.
type survey struct {
	at       time.Time
	services []*service
	metrics  engine.Metrics
	monitor  app.Report
	nodes    map[string]int // their numbers, in a cluster
}

// A service is an app's, or else an alias that containers share.
type service struct {
	app, name string
	title     string // its name on the bridge
	spec      manifest.Service
	desired   int
	health    *probe.State
	restarts  int
	alerts    []alert.Notice
	// endpoints are the containers that run, oldest replica first.
	endpoints []engine.Container
	// syncs is nil if the keeper does not know the service.
	syncs *network.ServiceSyncs
}

func (h Host) survey(ctx context.Context) (s survey, err error) {
	s.at = time.Now()
	if s.services, err = h.services(ctx); err != nil {
		return s, err
	}
	if s.metrics, err = h.Engine.Metrics(""); err != nil {
		return s, err
	}
	syncs := map[string]*network.ServiceSyncs{}
	for _, of := range s.metrics.Syncs {
		syncs[of.Name] = &of
	}
	for _, service := range s.services {
		service.syncs = syncs[service.title]
	}
	if h.Cluster == nil {
		s.monitor, err = h.Apps.Report(ctx)
		return s, err
	}
	if s.nodes, err = h.Cluster.Numbers(); err != nil {
		return s, err
	}
	s.monitor, err = h.Cluster.Report(ctx)
	return s, err
}

// ended is also true of one that runs, but has been withdrawn from its service.
func ended(c engine.Container) bool {
	runs := c.Status == engine.Running || c.Status == engine.Paused
	return !runs || c.Addr.IsValid() && len(c.Services) == 0
}

func (h Host) services(ctx context.Context) ([]*service, error) {
	statuses, err := h.Apps.Survey(ctx, nil, false)
	if err != nil {
		return nil, err
	}
	byTitle := map[string]*service{}
	for _, s := range statuses {
		title := app.QualifiedName(s.App, s.Name)
		byTitle[title] = &service{
			app: s.App, name: s.Name, title: title, spec: s.Spec, desired: s.Desired, health: s.Health,
			restarts: s.Restarts, alerts: s.Alerts, endpoints: slices.DeleteFunc(s.Containers, ended),
		}
	}
	containers, err := h.Engine.Containers(ctx)
	for _, c := range slices.Backward(containers) {
		for _, alias := range c.Services {
			if c.Config.Role != nil || alias.Network != "" {
				continue
			}
			s := cmp.Or(byTitle[alias.Name], &service{name: alias.Name, title: alias.Name, desired: 1})
			s.endpoints = append(s.endpoints, c)
			s.restarts += c.Restarts
			byTitle[alias.Name] = s
		}
	}
	return slices.SortedFunc(maps.Values(byTitle), func(a, b *service) int {
		return cmp.Or(cmp.Compare(a.app, b.app), cmp.Compare(a.name, b.name))
	}), err
}

// An AmbiguousError reports a name that several apps' services have.
type AmbiguousError struct{ error }

// find takes an alias, SERVICE.APP.yoq, APP/SERVICE, or a name that one app alone has.
func find(services []*service, name string) (*service, error) {
	var namesakes []*service
	for _, s := range services {
		if strings.EqualFold(s.title, title(name)) {
			return s, nil
		} else if strings.EqualFold(s.name, name) {
			namesakes = append(namesakes, s)
		}
	}
	switch len(namesakes) {
	case 0:
		return nil, fmt.Errorf("service %.80q %w; GET /v1/services lists them", name, state.ErrNotFound)
	case 1:
		return namesakes[0], nil
	}
	return nil, AmbiguousError{fmt.Errorf("%d apps have a service %s; write its full name, as in %s", len(namesakes), name, namesakes[0].title)}
}

// addr is the virtual address, which is not known while it has no endpoint on the bridge.
func (s *service) addr() *netip.Addr {
	for _, c := range s.endpoints {
		if i := slices.IndexFunc(c.Services, func(of network.Service) bool { return of.Name == s.title && of.Network == "" }); i >= 0 {
			return &c.Services[i].Addr
		}
	}
	if s.syncs != nil {
		return &s.syncs.Addr
	}
	return nil
}

func (s *service) count(is func(engine.Container) bool) (n int) {
	for _, c := range s.endpoints {
		if is(c) {
			n++
		}
	}
	return n
}

// healthy is also true of a container that is not checked.
func healthy(c engine.Container) bool { return cmp.Or(c.Health.State, probe.Healthy) == probe.Healthy }

func draining(c engine.Container) bool { return c.Draining || c.Config.Role.Withheld() }
func eligible(c engine.Container) bool { return healthy(c) && !draining(c) }

func (s *service) degraded() bool {
	return s.count(eligible) < s.desired || s.syncs != nil && s.syncs.Error != ""
}

func (s survey) probesOf(of *service) engine.ServiceProbes {
	return s.monitor.Probes.Services[of.app+"/"+of.name]
}

func unix(t time.Time) *int64 {
	if t.IsZero() {
		return nil
	}
	return new(t.Unix())
}
