package cluster

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/internal/training"
	"yoq/internal/wait"
	"yoq/network"
	"yoq/runtime"
)

// queryTime bounds a question to a node that is answered at once.
const queryTime = 3 * time.Second

// agent returns a client of a node's API.
func (l *Leader) agent(id string) (*wire.Client, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	n := l.nodes[id]
	if n == nil || n.Offline || n.foreign() {
		return nil, fmt.Errorf("node %s is offline", id)
	}
	return l.server.agents.With(n.Password, netip.AddrPortFrom(n.host(), n.Registration.AgentAPIPort).String()), nil
}

func ask[T any](ctx context.Context, l *Leader, node, path string) (answer T, _ error) {
	client, err := l.agent(node)
	if err != nil {
		return answer, err
	}
	ctx, cancel := context.WithTimeout(ctx, queryTime)
	defer cancel()
	return wire.Get[T](ctx, client, path)
}

// each calls do for all items, many at a time.
func each[T any](items []T, do func(i int, item T)) {
	var all sync.WaitGroup
	turns := make(chan struct{}, 64)
	for i, item := range items {
		turns <- struct{}{}
		all.Go(func() {
			defer func() { <-turns }()
			do(i, item)
		})
	}
	all.Wait()
}

// Listening implements [app.Site].
func (l *Leader) Listening(ctx context.Context, c engine.Container) map[uint16]bool {
	ports, _ := ask[map[uint16]bool](ctx, l, c.Node, "/listening/"+c.ID) // It then listens on none that we know of.
	return ports
}

// Measure implements [app.Site]. A container whose node does not answer has used nothing.
func (l *Leader) Measure(ctx context.Context, containers []engine.Container, interval time.Duration) ([]engine.Sample, error) {
	var nodes []string
	for _, c := range containers {
		nodes = append(nodes, c.Node)
	}
	samples := make([]engine.Sample, len(containers))
	each(slices.Compact(slices.Sorted(slices.Values(nodes))), func(_ int, node string) {
		byID, _ := ask[map[string]engine.Sample](ctx, l, node, "/samples?interval="+interval.String())
		for i, c := range containers {
			if c.Node == node {
				samples[i] = byID[c.ID]
			}
		}
	})
	return samples, ctx.Err()
}

// Logs implements [app.Site]. Across, it follows a container from node to node.
func (l *Leader) Logs(ctx context.Context, id string, options engine.LogOptions, visit func(runtime.Record) error) error {
	for {
		c, err := l.Container(ctx, id)
		if err != nil {
			return err
		}
		var refused error
		err = l.readLog(ctx, c, options, func(r runtime.Record) error {
			options.Tail, options.Since = -1, r.Time.Add(time.Nanosecond) // for the next try
			refused = visit(r)
			return refused
		})
		switch {
		case refused != nil:
			return refused
		case !options.Across && (err == nil || wire.StatusOf(err) == http.StatusNotFound):
			return nil
		case !options.Across:
			return fmt.Errorf("read the log of %s on %s: %w: %w", c.Name, c.Node, app.ErrUnreachable, err)
		case wait.For(ctx, time.Second/2) != nil:
			return nil
		}
	}
}

func (l *Leader) readLog(ctx context.Context, c engine.Container, options engine.LogOptions, visit func(runtime.Record) error) error {
	client, err := l.agent(c.Node)
	if err != nil {
		return err
	}
	query, _ := json.Marshal(options) // It is plain data.
	body, err := client.Open(ctx, http.MethodGet, "/logs/"+c.ID+"?options="+url.QueryEscape(string(query)), nil)
	if err != nil {
		return err
	}
	defer body.Close()
	for records := json.NewDecoder(body); err == nil; {
		var r runtime.Record
		if err = records.Decode(&r); err == nil {
			err = visit(r)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (l *Leader) online() (ids []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, n := range l.nodes {
		if !n.Offline && !n.foreign() {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// Metrics is [engine.Engine.Metrics], summed over the nodes that answer.
func (l *Leader) Metrics(service string) (sum engine.Metrics, _ error) {
	nodes := l.online()
	answers, errs := make([]engine.Metrics, len(nodes)), make([]error, len(nodes))
	each(nodes, func(i int, node string) {
		answers[i], errs[i] = ask[engine.Metrics](l.ctx, l, node, "/metrics?service="+url.QueryEscape(service))
	})
	if service != "" && !slices.Contains(errs, nil) {
		return sum, fmt.Errorf("service %q %w on any node; `yoq status --server` lists them", service, state.ErrNotFound)
	}
	pairs := map[network.PairTraffic]network.PairTraffic{}
	for _, m := range answers {
		sum.Traffic, sum.Labels = append(sum.Traffic, m.Traffic...), append(sum.Labels, m.Labels...)
		for _, drop := range m.Drops {
			drop.Label = drop.Service
			sum.Drops = append(sum.Drops, drop)
		}
		for _, p := range m.Pairs {
			key := network.PairTraffic{From: p.From, To: p.To, Port: p.Port}
			was := pairs[key]
			p.Connections, p.Packets, p.Bytes = p.Connections+was.Connections, p.Packets+was.Packets, p.Bytes+was.Bytes
			p.Errors, p.Denied = p.Errors+was.Errors, p.Denied+was.Denied
			pairs[key] = p
		}
	}
	slices.SortStableFunc(sum.Traffic, func(a, b engine.Traffic) int { return cmp.Compare(a.Service, b.Service) })
	sum.Pairs = slices.SortedFunc(maps.Values(pairs), func(a, b network.PairTraffic) int {
		return cmp.Or(cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To), cmp.Compare(a.Port, b.Port))
	})
	return sum, nil
}

// SurveyFiles implements [app.Site].
func (l *Leader) SurveyFiles(ctx context.Context, c engine.Container, s training.Survey) (found training.Findings, err error) {
	if s == (training.Survey{}) {
		return found, nil
	}
	var client *wire.Client
	if err = l.carriedOut(ctx, c.ID); err == nil {
		client, err = l.agent(c.Node)
	}
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
		defer cancel()
		found, err = wire.Call[training.Findings](ctx, client, http.MethodPost, "/survey/"+c.ID, s)
	}
	if err != nil && wire.StatusOf(err) != http.StatusInternalServerError && !errors.As(err, new(rollout.Failure)) {
		err = fmt.Errorf("%w: %w", app.ErrUnreachable, err)
	}
	return found, err
}
