// Package agent makes a machine a node of a cluster: it runs what the leader
// assigns through the host's own engine, and keeps the overlay as the peers are.
//
// It holds nothing that a container needs. While it or every server is down,
// containers run, restart, are probed and reach each other as they last did.
package agent

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/gossip"
	"yoq/internal/cluster/trust"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/lock"
	"yoq/internal/wait"
)

// Config describes a node.
type Config struct {
	Engine *engine.Engine
	Log    *slog.Logger
	Keys   trust.Keys
	// Client has the join token.
	Client       *wire.Client
	Registration wire.Registration
	// Patient has a first registration wait for the servers, as later ones do.
	Patient bool
}

// Agent is one node.
type Agent struct {
	Config
	host    app.Host
	claim   *os.File
	file    nodeFile
	id      string
	process string
	began   time.Time
	welcome wire.Welcome
	gossip  atomic.Pointer[gossip.Group]
	gpus    atomic.Pointer[gpu.Machine]
	// news has the node's state reported, and rumours its network looked at.
	news, rumours chan struct{}

	// applying is held while the host is changed, and guards these.
	applying sync.Mutex
	mesh     mesh
	supplied wire.Work

	mu sync.Mutex
	// cursor is that of the last orders in force, and work what they and earlier ones ask.
	cursor wire.Cursor
	work   *wire.Work
	beat   time.Duration
	// unsupplied keeps containers from starting without their rules or files.
	unsupplied error
	jobs       map[string]*job
	purged     []string
	workers    sync.WaitGroup
}

// ErrTaken reports that the host's bridge already serves a node.
var ErrTaken = errors.New("this host is a node already; if `yoq init-server` runs here, restart that with --role both to have it run containers")

func claim(e *engine.Engine) (*os.File, error) {
	table, _ := e.Locks("node", "")
	held, err := table.Try(lock.Number("node", "")) // of any state directory, as they share the bridge
	if errors.Is(err, lock.ErrHeld) {
		return nil, ErrTaken
	}
	return held, err
}

// New gives the host its identity, unless it has one.
func New(config Config) (_ *Agent, err error) {
	a := &Agent{
		Config: config, host: app.Host{Engine: config.Engine}, process: rand.Text(), began: time.Now(), beat: 5 * time.Second,
		news: make(chan struct{}, 1), rumours: make(chan struct{}, 1), jobs: map[string]*job{},
	}
	if a.claim, err = claim(a.Engine); err != nil {
		return nil, err
	}
	if a.file, err = ensureNodeFile(a.Engine); err == nil {
		a.Registration.WGPublicKey, err = a.file.publicKey()
	}
	if err != nil {
		return nil, errors.Join(err, a.claim.Close())
	}
	a.id = wire.NodeID(a.file.Key)
	a.Client.Header.Set(wire.KeyHeader, a.file.Key)
	a.Client.Learn(a.file.Servers...)
	return a, nil
}

func poke(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Alive reports whether gossip has another node for up.
func (a *Agent) Alive(node string) bool {
	group := a.gossip.Load()
	return group != nil && group.Alive(node)
}

// Run serves the cluster until ctx ends, and stops no container then.
func (a *Agent) Run(parent context.Context) (err error) {
	defer a.claim.Close()
	ctx, cancel := context.WithCancel(parent)
	defer func() {
		cancel()
		a.workers.Wait()
		if parent.Err() != nil {
			err = nil
		}
	}()
	if err := a.checkFree(); err != nil {
		return err
	}
	if err := a.serveAPI(ctx); err != nil {
		return err
	}
	addr, _ := netip.ParseAddr(a.Registration.Address) // The leader refuses a bad one.
	group, err := gossip.Start(a.id, netip.AddrPortFrom(addr, a.Registration.GossipPort), a.Keys, func() { poke(a.rumours) })
	if err != nil {
		return err
	}
	defer group.Close()
	a.gossip.Store(group)
	if machine, _ := a.inventory(ctx); machine != nil { // watchGPUs tells of an error.
		a.gpus.Store(machine)
		if r := &a.Registration; len(machine.GPUs) > 0 {
			r.GPUCount, r.GPUModel, r.GPUVRAMMB = len(machine.GPUs), machine.GPUs[0].Name, machine.GPUs[0].VRAMMB
		}
	}
	if err := a.register(ctx); err != nil {
		return err
	}
	if err := a.takeSubnet(ctx); err != nil {
		return err
	}
	a.Log.Info("joined the cluster", "node", a.id, "subnet", a.subnet().String())
	a.workers.Go(func() { a.report(ctx) })
	a.workers.Go(func() { a.keepUp(ctx) })
	a.workers.Go(func() { a.watchGPUs(ctx) })
	return a.follow(ctx)
}

func (a *Agent) register(ctx context.Context) (err error) {
	for trouble := a.complainer("join the cluster"); ; {
		a.welcome, err = wire.Call[wire.Welcome](ctx, a.Client, http.MethodPost, "/agents/register", a.Registration)
		refusal, refused := errors.AsType[*wire.Refusal](err)
		switch {
		case err == nil:
			return nil
		case errors.Is(err, trust.ErrStranger) && !a.Patient:
			return fmt.Errorf("%w; give the --token that its `yoq init-server` has", err)
		case refused && refusal.Message != wire.NoLeader && !wire.Unsure(err):
			return err
		case !refused && !wire.Unsure(err) && !a.Patient && len(a.file.Servers) == 0:
			return fmt.Errorf("%w; see that `yoq init-server` runs there", err)
		}
		if trouble(err); wait.For(ctx, retryAfter) != nil {
			return ctx.Err()
		}
	}
}

// retryAfter is the pause after a server has failed to answer.
const retryAfter = 200 * time.Millisecond

// complainer returns a function that logs the first error of each run of them.
func (a *Agent) complainer(task string) func(error) {
	var failing bool
	return func(err error) {
		if err != nil && !failing && !errors.Is(err, context.Canceled) {
			a.Log.Warn(task, "error", err)
		}
		failing = err != nil
	}
}

// follow holds a request open, which the leader answers as soon as it has news.
func (a *Agent) follow(ctx context.Context) error {
	var after wire.Cursor
	for trouble := a.complainer("ask for orders"); ctx.Err() == nil; {
		limited, cancel := context.WithTimeout(ctx, time.Minute)
		orders, err := wire.Get[wire.Orders](limited, a.Client, fmt.Sprintf("/agents/%s/orders?epoch=%s&after=%d", a.id, after.Epoch, after.Seq))
		if cancel(); wire.StatusOf(err) == http.StatusNotFound {
			return errors.New("this node was removed from the cluster; `yoq cluster leave` stops its containers, and `yoq join` adds it again")
		} else if trouble(err); err != nil {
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
