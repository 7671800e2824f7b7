package cluster

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/runtime"
)

const tendEvery = 200 * time.Millisecond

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
		l.mu.Unlock()
		if time.Since(tidied) > tidyEvery {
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
		p := l.placements[id]
		n.calm = n.calm && p.From == "" && !l.moving[id]
		oneOff := p.role().Kind != container.Service
		active := n.replicas[id].Status != engine.Stopped && p.Desired == state.Running
		switch {
		case n.Offline:
			l.noteTrouble(p, l.rescue(p, n, false))
		case l.moving[id]:
		case p.From != "" || n.Draining && active && !oneOff && len(l.moving) < maxMoves:
			if p.From == "" {
				if _, _, err := l.choose(p, false); l.noteTrouble(p, err) {
					continue
				}
			}
			l.moving[id] = true
			ids = append(ids, id)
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
	p.trouble = ""
	if p.From != "" {
		if p.Node == n.id {
			p.goBack()
		}
		p.From, p.FromGPUs, p.Phase = "", nil, proving
		l.store(p)
		return nil
	}
	switch last := n.last(p.ID); {
	case p.Desired != state.Running:
	case last.Status == engine.Stopped && last.Run == p.Run:
		p.Desired, p.Exit = state.Stopped, last.ExitCode
	case p.role().Kind != container.Service:
		p.Desired, p.Exit = state.Stopped, runtime.UnknownExit
	default:
		p.Run, p.Ordered = p.Run+1, time.Now()
	}
	if p.Node, p.GPUs, err = l.choose(&p, afresh); err != nil {
		return err
	}
	l.server.Log.Info("moving a container", "name", p.Name, "from", n.id, "to", p.Node)
	l.store(p)
	return nil
}
