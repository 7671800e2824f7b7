package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"yoq/internal/cluster"
	"yoq/internal/cluster/wire"
	"yoq/internal/wait"
)

// Nodes lists a cluster's nodes: with all, also the servers' own.
func Nodes(ctx context.Context, c *wire.Client, all bool) ([]wire.Agent, error) {
	return wire.Get[[]wire.Agent](ctx, c, fmt.Sprint("/agents?all=", all))
}

// AwaitEmpty returns once a draining node is empty or gone. It fails if all that is left there cannot move.
func AwaitEmpty(ctx context.Context, c *wire.Client, id string) error {
	for {
		nodes, err := Nodes(ctx, c, true)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(nodes, func(a wire.Agent) bool { return a.ID == id })
		switch {
		case i < 0 || nodes[i].Containers == 0:
			return nil
		case nodes[i].Status == "active":
			return errors.New("the drain was undone")
		case int64(len(nodes[i].Stuck)) == nodes[i].Containers:
			return errors.New(strings.Join(nodes[i].Stuck, "\n"))
		}
		if err := wait.For(ctx, 200*time.Millisecond); err != nil {
			return err
		}
	}
}

// Survey asks a cluster how it is. Only a leader knows the nodes.
func Survey(ctx context.Context, c *wire.Client) (s cluster.Survey, err error) {
	if s.Status, err = wire.Get[wire.Status](ctx, c, "/cluster/status"); err != nil {
		return s, err
	}
	if s.Servers, err = wire.Get[[]wire.PeerInfo](ctx, c, "/cluster/peers/info"); err != nil || s.Status.Leader == nil {
		return s, err
	}
	if s.Agents, err = Nodes(ctx, c, true); err != nil {
		return s, err
	}
	s.Nodes, err = wire.Get[[]wire.PeerInfo](ctx, c, "/agents/info")
	return s, err
}
