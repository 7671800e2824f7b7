package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/state"
	"yoq/internal/wait"
)

// A phase says which copy of a placement that is moving has traffic. It is stored.
type phase int

const (
	proving phase = iota // the old
	sharing              // both
	leaving              // the new
)

func (p *placement) withholds(node string) bool {
	return p.From != "" && (node == p.Node && p.Phase == proving || node == p.From && p.Phase == leaving)
}

const (
	// provingTime is how long a replacement may take to serve, its pull included.
	provingTime = 10 * time.Minute
	// listeningTime is how long one with no health check is given to listen as the old one does.
	listeningTime = 10 * time.Second
	// movePause follows a move that has failed.
	movePause = 10 * time.Second
)

// move starts a service's replica elsewhere, and lets the old one go once that has its traffic. It goes on from any phase.
func (l *Leader) move(ctx context.Context, id string) {
	err := l.handOver(ctx, id)
	if state.IgnoreGone(err) != nil && ctx.Err() == nil {
		l.server.Log.Warn("move a container", "id", id, "error", err)
		l.mu.Lock()
		if p := l.placements[id]; p != nil && p.From != "" && p.Phase == proving {
			back := *p
			back.goBack()
			l.noteTrouble(l.store(back), err)
		}
		l.mu.Unlock()
		_ = wait.For(ctx, movePause)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.moving, id)
}

func (l *Leader) handOver(ctx context.Context, id string) error {
	var p placement
	var unplaced error
	err := l.edit(ctx, id, func(now *placement) bool {
		p = *now
		if now.From != "" {
			return false
		}
		if p.Node, p.GPUs, unplaced = l.choose(now, false); unplaced != nil || p.Node == now.Node { // It has been undrained.
			return false
		}
		p.From, p.FromGPUs, p.Phase, p.trouble = now.Node, now.GPUs, proving, ""
		*now = p
		return true
	})
	if err = cmp.Or(unplaced, err); err != nil || p.From == "" {
		return err
	}
	if p.Phase == proving {
		if err := l.prove(ctx, p); err != nil {
			return err
		}
	}
	for next := p.Phase + 1; next <= leaving+1; next++ {
		err := l.edit(ctx, id, func(now *placement) bool {
			if now.From == "" { // One of its nodes has died.
				return false
			}
			now.Phase = next
			if next > leaving {
				now.From, now.FromGPUs, now.Phase = "", nil, proving
			}
			return true
		})
		if err = cmp.Or(err, l.settle(ctx)); err != nil {
			return err
		}
	}
	return nil
}

// prove returns once the new copy serves, or need not.
func (l *Leader) prove(ctx context.Context, p placement) (failure error) {
	ctx, cancel := context.WithTimeout(ctx, provingTime)
	defer cancel()
	var c engine.Container
	err := l.await(ctx, func() *signal {
		now := l.placements[p.ID]
		if now == nil || now.From == "" || now.Desired != state.Running {
			c = engine.Container{}
			return nil
		}
		c = l.describe(now, l.nodes[now.Node])
		switch {
		case c.Status == engine.Stopped || c.Restarts >= 3:
			failure = errors.New(cmp.Or(c.Trouble, fmt.Sprintf("its replacement on node %s exited with status %d", c.Node, c.ExitCode)))
		case c.Health.State == probe.Unhealthy && time.Since(c.Started) > listeningTime:
			failure = fmt.Errorf("its replacement on node %s is unhealthy: %s", c.Node, c.Health.Cause)
		case c.Status != engine.Running || c.Config.Checked() && c.Health.State != probe.Healthy:
			return &l.nodes[now.Node].changed
		}
		return nil
	})
	if err = cmp.Or(err, failure); err != nil || c.ID == "" || c.Config.Checked() {
		return err
	}
	old := c
	old.Node = p.From
	ports := l.Listening(ctx, old)
	for began := time.Now(); len(ports) > 0 && len(l.Listening(ctx, c)) == 0 && time.Since(began) < listeningTime; {
		if err := wait.For(ctx, 50*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}
