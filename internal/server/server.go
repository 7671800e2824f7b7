// Package server is one of a cluster's servers as a whole: its share of the
// log, its API, and its own node. If one of them fails, all end.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster"
	"yoq/internal/cluster/agent"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/router"
)

// Config describes a server.
type Config struct {
	Engine *engine.Engine
	Log    *slog.Logger

	ID                uint64
	RaftPort, APIPort uint16
	// Peers may name this server too, so that all can be given one list.
	Peers     map[uint64]string
	JoinToken string
	// APIToken is stored. If it is empty, the stored one counts.
	APIToken string
	// Node describes this host. What it leaves out is found.
	Node wire.Registration
	// ProxyBind and ProxyPort, unless zero, move the apps' HTTP routes.
	ProxyBind netip.Addr
	ProxyPort uint16

	Ranges       wire.Ranges   // as in [cluster.Config]
	OfflineAfter time.Duration // the same
	AllowPlain   bool          // as in [api.Config]
}

// Server has its ports and its log, and answers nobody until it is run.
type Server struct {
	member   *cluster.Server
	front    *api.Server
	listener net.Listener
	node     *agent.Agent // nil if another process is this host's node
}

// Open checks all that it can before it stores anything.
func Open(ctx context.Context, c Config) (_ *Server, err error) {
	if err := c.Ranges.Validate(); err != nil {
		return nil, err
	}
	if err := c.findAPIToken(); err != nil {
		return nil, err
	}
	if err := c.findSelf(); err != nil {
		return nil, err
	}
	raft, err := net.Listen("tcp", fmt.Sprint(":", c.RaftPort))
	if err != nil {
		return nil, fmt.Errorf("%w; choose another port with --port", err)
	}
	s := new(Server)
	if s.listener, err = net.Listen("tcp", fmt.Sprint(":", c.APIPort)); err != nil {
		return nil, fmt.Errorf("%w; choose another port with --api-port", err)
	}
	s.member, err = cluster.Open(cluster.Config{
		Engine: c.Engine, Dir: c.Engine.StateFile("cluster"), Version: c.Node.Version, Log: c.Log,
		JoinToken: c.JoinToken, APIToken: c.APIToken,
		Self:  consensus.Member{ID: c.ID, Raft: wire.WithPort(c.Node.Address, c.RaftPort), API: wire.WithPort(c.Node.Address, c.APIPort)},
		Peers: c.Peers, Raft: raft, Ranges: c.Ranges, OfflineAfter: c.OfflineAfter,
		Alive: func(id string) bool { return s.node != nil && s.node.Alive(id) },
	})
	if err != nil {
		return nil, err
	}
	if err := api.WriteToken(c.Engine.Dir(), c.APIToken); err != nil {
		return nil, err
	}
	if s.node, err = c.newNode(ctx, s.member); err != nil {
		return nil, err
	}
	s.front, err = api.New(api.Config{
		Engine: c.Engine, Home: c.Engine.Dir(), Version: c.Node.Version, Log: c.Log, Cluster: s.member, AllowPlain: c.AllowPlain,
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (c *Config) findAPIToken() (err error) {
	if c.APIToken != "" {
		_, err = api.ParseToken(c.APIToken)
		return err
	}
	c.APIToken, err = api.ReadToken(c.Engine.Dir())
	if errors.Is(err, fs.ErrNotExist) {
		return errors.New("a cluster needs an API token, the same on all its servers; pass --api-token, as from `openssl rand -hex 32`")
	}
	return err
}

// findSelf takes this server out of its peers, and completes its node's description.
func (c *Config) findSelf() error {
	own, _, _ := net.SplitHostPort(c.Peers[c.ID])
	if addr, err := netip.ParseAddr(own); err == nil {
		c.Node.Address = cmp.Or(c.Node.Address, addr.String())
	}
	c.Peers = maps.Clone(c.Peers)
	delete(c.Peers, c.ID)
	var towards string // Any peer shows which address leads to the others; the same one at each start.
	for _, peer := range c.Peers {
		towards = max(towards, peer)
	}
	return agent.Describe(&c.Node, towards)
}

// newNode makes the server a hub and a router. It returns nil if another on this host is, as when a cluster is tried on one.
func (c *Config) newNode(ctx context.Context, member *cluster.Server) (*agent.Agent, error) {
	client := wire.NewClient(c.JoinToken, member.APIIdentity(), wire.WithPort("127.0.0.1", c.APIPort))
	client.Header.Set(wire.ServerHeader, fmt.Sprint(c.ID, " ", c.APIToken))
	node, err := agent.New(agent.Config{Engine: c.Engine, Log: c.Log, Keys: member.Keys, Client: client, Registration: c.Node, Patient: true})
	if errors.Is(err, agent.ErrTaken) && c.Node.Role == wire.RoleServer {
		c.Log.Warn("this host is a node already, so this server is no hub and routes nothing")
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	// Stored, so that the routes stay where they are while the server restarts.
	apps := app.New(c.Engine, app.LogObserver(c.Log))
	addrs, err := apps.Addresses()
	if err != nil {
		return nil, err
	}
	port := cmp.Or(c.ProxyPort, addrs[router.Proxy].Port(), router.DefaultAddresses()[router.Proxy].Port())
	addrs[router.Proxy] = netip.AddrPortFrom(cmp.Or(c.ProxyBind, netip.IPv4Unspecified()), port)
	return node, apps.SetAddresses(ctx, addrs)
}

// Run serves until ctx ends. A leader then first hands the lead on, which saves the others an election.
func (s *Server) Run(ctx context.Context) error {
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	parts, running := errgroup.WithContext(running)
	defer context.AfterFunc(ctx, func() {
		_ = s.member.StepDown(running) // It need not lead.
		stop()
	})()
	parts.Go(func() error { return s.member.Run(running) })
	parts.Go(func() error { return s.front.Serve(running, s.listener, nil) })
	if s.node != nil {
		parts.Go(func() error { return s.node.Run(running) })
	}
	return parts.Wait()
}
