package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"yoq/internal/cluster/wire"
	"yoq/internal/wait"
)

// follow holds a request open, which the leader answers as soon as it has news.
func (a *Agent) follow(ctx context.Context) error {
	var after wire.Cursor
	for trouble := a.complainer("ask for orders"); ctx.Err() == nil; {
		limited, cancel := context.WithTimeout(ctx, time.Minute)
		orders, err := wire.Get[wire.Orders](limited, a.Client, fmt.Sprintf("/agents/%s/orders?epoch=%s&after=%d", a.id, after.Epoch, after.Seq))
		cancel()
		if wire.StatusOf(err) == http.StatusNotFound {
			return errors.New("this node was removed from the cluster; `yoq cluster leave` stops its containers, and `yoq join` adds it again")
		}
		trouble(err)
		if err != nil {
			_ = wait.For(ctx, retryAfter)
			continue
		}
		after = orders.Cursor
		a.obey(ctx, orders)
	}
	return nil
}

// obey puts names, rules and files in force before it touches a container.
func (a *Agent) obey(ctx context.Context, orders wire.Orders) {
	a.applying.Lock()
	defer a.applying.Unlock()
	a.Client.Learn(orders.Servers...)
	if err := a.editFile(func(f *nodeFile) { f.Servers = orders.Servers }); err != nil {
		a.Log.Warn("note the servers", "error", err)
	}
	a.mesh.learn(orders)
	if orders.Peers != nil {
		a.greetPeers(ctx)
	}
	a.mu.Lock()
	work := cmp.Or(orders.Work, a.work)
	a.mu.Unlock()
	unsupplied, err := a.enforce(ctx, work)
	if err != nil && ctx.Err() == nil {
		a.Log.Error("carry out the leader's orders", "error", err)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.cursor, a.work, a.unsupplied = orders.Cursor, work, unsupplied
	a.beat = cmp.Or(orders.Beat, a.beat)
	a.dispatch(ctx)
	poke(a.news)
}

// enforce needs the applying lock. err has all that failed, and unsupplied the part that containers cannot do without.
func (a *Agent) enforce(ctx context.Context, work *wire.Work) (unsupplied, err error) {
	if work != nil {
		err = a.supplyRouter(ctx, work)
		unsupplied = a.supply(ctx, work)
	}
	return unsupplied, errors.Join(unsupplied, err, a.connect(ctx))
}

// keepUp does what every command begins with, and tries again what has failed.
func (a *Agent) keepUp(ctx context.Context) {
	tick, trouble := time.Tick(2*time.Second), a.complainer("keep the node up")
	for {
		var err error
		select {
		case <-ctx.Done():
			return
		case <-a.rumours:
		case <-tick:
			err = errors.Join(a.Engine.Recover(ctx), a.Engine.FollowCluster(), a.keepMonitor(ctx))
		}
		trouble(errors.Join(err, a.obeyAgain(ctx)))
	}
}

// obeyAgain repeats the last orders, if there are any.
func (a *Agent) obeyAgain(ctx context.Context) error {
	a.applying.Lock()
	defer a.applying.Unlock()
	a.mu.Lock()
	work := a.work
	a.mu.Unlock()
	if work == nil {
		return nil
	}
	unsupplied, err := a.enforce(ctx, work)
	a.mu.Lock()
	a.unsupplied = unsupplied
	a.dispatch(ctx)
	a.mu.Unlock()
	a.retract(ctx, work)
	return err
}

// keepMonitor replaces one that was killed. No app of this host's says that one is needed.
func (a *Agent) keepMonitor(ctx context.Context) error {
	if a.Engine.Monitored() {
		return nil
	}
	containers, err := placed(ctx, a.Engine)
	a.mu.Lock()
	needed := a.work != nil && len(a.work.Routed) > 0
	a.mu.Unlock()
	for _, c := range containers {
		needed = needed || c.Active() && c.Config.Checked()
	}
	if needed {
		return a.Engine.Monitor()
	}
	return err
}
