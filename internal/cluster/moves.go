package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/runtime"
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
	tendEvery = 200 * time.Millisecond
	// provingTime is how long a replacement may take to serve, its pull included.
	provingTime = 10 * time.Minute
	// listeningTime is how long one with no health check is given to listen as the old one does.
	listeningTime = 10 * time.Second
	// movePause follows a move that has failed.
	movePause = 10 * time.Second
)

// tend finds the nodes that have died, and moves work off those and the draining.
func (l *Leader) tend(ctx context.Context, workers *sync.WaitGroup) {
	tidied := time.Now()
	for last := time.Now(); wait.For(ctx, tendEvery) == nil; last = time.Now() {
		l.mu.Lock()
		stalled := time.Since(last) > l.server.OfflineAfter/2
		for _, n := range l.nodes {
			if stalled { // The silence may have been ours.
				n.heard = time.Now()
			}
			l.checkPulse(n)
		}
		for _, n := range l.nodes {
			for _, id := range l.restless(n) {
				workers.Go(func() { l.move(ctx, id) })
			}
		}
		if l.mu.Unlock(); time.Since(tidied) > tidyEvery {
			tidied = time.Now()
			workers.Go(func() { l.tidy(ctx) })
		}
	}
}

// checkPulse needs the lock.
func (l *Leader) checkPulse(n *node) {
	silence, limit := time.Since(n.heard), l.server.OfflineAfter
	if !n.Offline && silence > limit && (silence > 3*limit || !l.server.Alive(n.id)) {
		l.server.Log.Warn("a node is offline", "node", n.id, "address", n.Registration.Address)
		record := n.nodeRecord
		record.Offline = true
		l.storeNode(n.id, record)
	}
}

// restless needs the lock. It does what can be done at once for a node's
// containers, and returns those that need [Leader.move].
func (l *Leader) restless(n *node) (ids []string) {
	if n.calm {
		return nil
	}
	n.calm = !n.Offline && !n.Draining
	for _, id := range slices.Collect(maps.Keys(n.placed)) {
		p, oneOff := l.placements[id], l.placements[id].role().Kind != container.Service
		n.calm = n.calm && p.From == "" && !l.moving[id]
		switch active := n.replicas[id].Status != engine.Stopped && p.Desired == state.Running; {
		case n.Offline:
			l.noteTrouble(p, l.rescue(p, n, false))
		case l.moving[id]:
		case p.From != "" || n.Draining && active && !oneOff && len(l.moving) < maxMoves:
			if p.From == "" {
				if _, _, err := l.choose(p, false); l.noteTrouble(p, err) {
					continue
				}
			}
			ids, l.moving[id] = append(ids, id), true
		case n.Draining && active && p.role().Kind == container.Training: // It may run for days.
			l.noteTrouble(p, fmt.Errorf("ranks move only together; run `yoq train pause %s`, and resume it", p.role().Name))
		case n.Draining && n.reported && !active: // A worker is left to end.
			l.noteTrouble(p, l.rescue(p, n, false))
		default:
			l.noteTrouble(p, nil)
		}
	}
	return ids
}

// maxMoves bounds those under way, as each has its container twice.
const maxMoves = 16

func (l *Leader) noteTrouble(p *placement, err error) (troubled bool) {
	var trouble string
	if err != nil {
		trouble = "it cannot move: " + err.Error()
	}
	if p.trouble != trouble {
		p.trouble = trouble
		l.changed.fire()
	}
	return err != nil
}

// rescue needs the lock. It takes a placement off a node without waiting for that.
// What has ended is not run again, and nor is a worker or a cron that was cut off: it may have done half its work.
func (l *Leader) rescue(old *placement, n *node, afresh bool) (err error) {
	p := *old
	if p.trouble = ""; p.From != "" {
		if p.Node == n.id {
			p.goBack()
		}
		p.From, p.FromGPUs, p.Phase = "", nil, proving
		l.store(p)
		return nil
	}
	last := n.last(p.ID)
	if ended := last.Status == engine.Stopped && last.Run == p.Run; p.Desired == state.Running && ended {
		p.Desired, p.Exit = state.Stopped, last.ExitCode
	} else if p.Desired == state.Running && p.role().Kind != container.Service {
		p.Desired, p.Exit = state.Stopped, runtime.UnknownExit
	} else if p.Desired == state.Running {
		p.Run, p.Ordered = p.Run+1, time.Now()
	}
	if p.Node, p.GPUs, err = l.choose(&p, afresh); err != nil {
		return err
	}
	l.server.Log.Info("moving a container", "name", p.Name, "from", n.id, "to", p.Node)
	l.store(p)
	return nil
}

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
		if p = *now; now.From != "" {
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
			} else if now.Phase = next; next > leaving {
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
		switch c = l.describe(now, l.nodes[now.Node]); {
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

// last returns what a node last said of a container, even if it has since gone offline.
func (n *node) last(id string) wire.Replica {
	if i := slices.IndexFunc(n.heartbeat.Replicas, func(r wire.Replica) bool { return r.ID == id }); i >= 0 {
		return n.heartbeat.Replicas[i]
	}
	return n.replicas[id]
}
