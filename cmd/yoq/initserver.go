package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster"
	"yoq/internal/cluster/agent"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/router"
)

type initServerFlags struct {
	nodeFlags
	proxyFlags
	id                uint64
	raftPort, apiPort uint16
	peers             map[uint64]string
	apiToken          string
	ranges            wire.Ranges
	offlineAfter      time.Duration
	allowPlain        bool
}

func newInitServerCommand() *cobra.Command {
	f := initServerFlags{
		id: 1, raftPort: wire.RaftPort, apiPort: wire.APIPort, peers: map[uint64]string{},
		ranges: wire.DefaultRanges(), offlineAfter: 15 * time.Second,
	}
	cmd := &cobra.Command{
		Use: "init-server [flags]", Short: "Run one of a cluster's servers", Args: takes(0, 0),
		Long: "Run one of a cluster's servers, until Ctrl-C.\n\n" +
			"Servers that name each other in --peers found a cluster. One that names a server of\n" +
			"a running cluster is added to it. All need the same two tokens.",
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error { return f.run(ctx, e) }),
	}
	flags := cmd.Flags()
	f.nodeFlags.register(flags, wire.RoleServer)
	f.proxyFlags.register(flags)
	flags.Func("id", "This server's `number`, which no other has had (default 1)", one(&f.id, parseServerID))
	flags.Func("port", "Speak Raft on this `port` (default 9700)", one(&f.raftPort, parsePort))
	flags.Func("api-port", "Serve the API on this `port` (default 7700)", one(&f.apiPort, parsePort))
	flags.Func("peers", "The other servers, as `id@host[:port]` between commas", f.addPeers)
	flags.StringVar(&f.apiToken, "api-token", "", "The API's `token`, which is stored (default $YOQ_API_TOKEN, else the file api_token)")
	flags.BoolVar(&f.allowPlain, "allow-plain-http", false, "Take API requests without TLS from anywhere, not only from loopback")
	flags.Func("offline-after", "Move a node's work after this `time` of silence (default 15s)", func(s string) (err error) {
		if f.offlineAfter, err = time.ParseDuration(s); err != nil || f.offlineAfter < time.Second || f.offlineAfter > time.Hour {
			return fmt.Errorf("%q will not do; give a time from 1s to 1h", s)
		}
		return nil
	})
	flags.Func("node-range", "The `range` of the nodes' own addresses (default 10.40.0.0/24)", one(&f.ranges.Nodes, parseRange))
	flags.Func("container-range", "The `range` that is cut into the nodes' subnets (default 10.42.0.0/16)",
		one(&f.ranges.Containers, parseRange))
	flags.IntVar(&f.ranges.SubnetBits, "subnet-bits", f.ranges.SubnetBits, "The prefix `length` of a node's subnet")
	flags.Func("service-range", "The `range` of the services' addresses (default 10.43.0.0/16)", one(&f.ranges.Services, parseRange))
	return cmd
}

func parseServerID(s string) (uint64, error) {
	id, err := strconv.ParseUint(s, 10, 32)
	if err != nil || id == 0 {
		return 0, fmt.Errorf("%q is not a server's id; give a whole number above 0", s)
	}
	return id, nil
}

func (f *initServerFlags) addPeers(list string) error {
	for entry := range strings.SplitSeq(list, ",") {
		number, host, _ := strings.Cut(strings.TrimSpace(entry), "@")
		id, err := parseServerID(number)
		if entry == "" {
			continue
		} else if err != nil || host == "" || f.peers[id] != "" {
			return fmt.Errorf("bad peer %q; write id@host or id@host:port, each id once", entry)
		}
		f.peers[id] = wire.WithPort(host, wire.RaftPort)
	}
	return nil
}

func (f *initServerFlags) findAPIToken(home string) (err error) {
	f.apiToken = cmp.Or(f.apiToken, os.Getenv(remote.TokenVariable))
	if f.apiToken != "" {
		_, err = api.ParseToken(f.apiToken)
		return err
	}
	f.apiToken, err = api.ReadToken(home)
	if errors.Is(err, fs.ErrNotExist) {
		return errors.New("a cluster needs an API token, the same on all its servers; pass --api-token, as from `openssl rand -hex 32`")
	}
	return err
}

// configure checks all that it can before anything is stored.
func (f *initServerFlags) configure(e *engine.Engine, home string) (config cluster.Config, err error) {
	if _, err := f.keys(); err != nil {
		return config, err
	} else if err := f.ranges.Validate(); err != nil {
		return config, err
	}
	if err := f.findAPIToken(home); err != nil {
		return config, err
	}
	own, _, _ := net.SplitHostPort(f.peers[f.id]) // All servers may be given one list.
	if addr, err := netip.ParseAddr(own); err == nil {
		f.Address = cmp.Or(f.Address, addr.String())
	}
	delete(f.peers, f.id)
	var towards string // Any peer shows which address leads to the others; the same one at each start.
	for _, peer := range f.peers {
		towards = max(towards, peer)
	}
	if err := agent.Describe(&f.Registration, towards); err != nil {
		return config, err
	}
	return cluster.Config{
		Engine: e, Dir: e.StateFile("cluster"), Version: version, Log: f.log.logger(), JoinToken: f.token, APIToken: f.apiToken,
		Self:  consensus.Member{ID: f.id, Raft: wire.WithPort(f.Address, f.raftPort), API: wire.WithPort(f.Address, f.apiPort)},
		Peers: f.peers, Ranges: f.ranges, OfflineAfter: f.offlineAfter,
	}, nil
}

func (f *initServerFlags) run(ctx context.Context, e *engine.Engine) error {
	home, err := engine.Home()
	if err != nil {
		return err
	}
	config, err := f.configure(e, home)
	if err != nil {
		return err
	}
	if config.Raft, err = net.Listen("tcp", fmt.Sprint(":", f.raftPort)); err != nil {
		return fmt.Errorf("%w; choose another port with --port", err)
	}
	listener, err := net.Listen("tcp", fmt.Sprint(":", f.apiPort))
	if err != nil {
		return fmt.Errorf("%w; choose another port with --api-port", err)
	}
	var node *agent.Agent
	config.Alive = func(id string) bool { return node != nil && node.Alive(id) }
	server, err := cluster.Open(config)
	if err == nil {
		err = api.WriteToken(home, f.apiToken)
	}
	if err == nil {
		node, err = f.newNode(ctx, server)
	}
	if err != nil {
		return err
	}
	front, err := api.New(api.Config{Engine: e, Home: home, Version: version, Log: config.Log, Cluster: server, AllowPlain: f.allowPlain})
	if err != nil {
		return err
	}

	interrupted, _ := console.Interrupts(ctx)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	parts, ctx := errgroup.WithContext(ctx)
	context.AfterFunc(interrupted, func() {
		_ = server.StepDown(ctx) // That saves the others an election, if it leads.
		stop()
	})
	parts.Go(func() error { return server.Run(ctx) })
	parts.Go(func() error { return front.Serve(ctx, listener, nil) })
	if node != nil {
		parts.Go(func() error { return node.Run(ctx) })
	}
	return parts.Wait()
}

// newNode makes the server a hub and a router. It returns nil if another on this host is, as when a cluster is tried on one.
func (f *initServerFlags) newNode(ctx context.Context, server *cluster.Server) (*agent.Agent, error) {
	client := wire.NewClient(f.token, server.APIIdentity(), wire.WithPort("127.0.0.1", f.apiPort))
	client.Header.Set(wire.ServerHeader, fmt.Sprint(f.id, " ", f.apiToken))
	node, err := agent.New(agent.Config{
		Engine: server.Engine, Log: server.Log, Keys: server.Keys, Client: client, Registration: f.Registration, Patient: true,
	})
	if errors.Is(err, agent.ErrTaken) && f.Role == wire.RoleServer {
		server.Log.Warn("this host is a node already, so this server is no hub and routes nothing")
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	// Stored, so that the routes stay where they are while the server restarts.
	apps := app.New(server.Engine, app.LogObserver(server.Log))
	addrs, err := apps.Addresses()
	if err != nil {
		return nil, err
	}
	port := cmp.Or(f.proxyPort, addrs[router.Proxy].Port(), router.DefaultAddresses()[router.Proxy].Port())
	addrs[router.Proxy] = netip.AddrPortFrom(cmp.Or(f.proxyBind, netip.IPv4Unspecified()), port)
	return node, apps.SetAddresses(ctx, addrs)
}
