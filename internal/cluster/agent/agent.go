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
	ctx, cancel := context.WithCancelCause(parent)
	defer func() {
		cancel(nil)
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
	a.workers.Go(func() { cancel(a.report(ctx)) })
	a.workers.Go(func() { a.keepUp(ctx) })
	a.workers.Go(func() { a.watchGPUs(ctx) })
	return cmp.Or(a.follow(ctx), context.Cause(ctx))
}

func (a *Agent) register(ctx context.Context) (err error) {
	var contested time.Duration
	for trouble := a.complainer("join the cluster"); ; {
		pause := retryAfter
		a.welcome, err = wire.Call[wire.Welcome](ctx, a.Client, http.MethodPost, "/agents/register", a.Registration)
		refusal, refused := errors.AsType[*wire.Refusal](err)
		switch {
		case err == nil:
			return nil
		case errors.Is(err, trust.ErrStranger) && !a.Patient:
			return fmt.Errorf("%w; give the --token that its `yoq init-server` has", err)
		case refused && refusal.Status == http.StatusConflict && contested < twinPatience:
			pause = time.Second
			contested += pause
		case refused && refusal.Message != wire.NoLeader && !wire.Unsure(err):
			return err
		case !refused && !wire.Unsure(err) && !a.Patient && len(a.file.Servers) == 0:
			return fmt.Errorf("%w; see that `yoq init-server` runs there", err)
		}
		trouble(err)
		if wait.For(ctx, pause) != nil {
			return ctx.Err()
		}
	}
}

// retryAfter is the pause after a server has failed to answer.
const retryAfter = 200 * time.Millisecond

// twinPatience lets a node that has just changed its address wait for the old one to fall silent.
const twinPatience = 30 * time.Second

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
