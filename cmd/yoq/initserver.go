package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/server"
)

type initServerFlags struct {
	nodeFlags
	proxyFlags
	server.Config
}

func newInitServerCommand() *cobra.Command {
	f := initServerFlags{Config: server.Config{
		ID: 1, RaftPort: wire.RaftPort, APIPort: wire.APIPort, Peers: map[uint64]string{},
		Ranges: wire.DefaultRanges(), OfflineAfter: 15 * time.Second,
	}}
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
	flags.Func("id", "This server's `number`, which no other has had (default 1)", one(&f.ID, parseServerID))
	flags.Func("port", "Speak Raft on this `port` (default 9700)", one(&f.RaftPort, parsePort))
	flags.Func("api-port", "Serve the API on this `port` (default 7700)", one(&f.APIPort, parsePort))
	flags.Func("peers", "The other servers, as `id@host[:port]` between commas", f.addPeers)
	flags.StringVar(&f.APIToken, "api-token", "", "The API's `token`, which is stored (default $YOQ_API_TOKEN, else the file api_token)")
	flags.BoolVar(&f.AllowPlain, "allow-plain-http", false, "Take API requests without TLS from anywhere, not only from loopback")
	flags.Func("offline-after", "Move a node's work after this `time` of silence (default 15s)", func(s string) (err error) {
		if f.OfflineAfter, err = time.ParseDuration(s); err != nil || f.OfflineAfter < time.Second || f.OfflineAfter > time.Hour {
			return fmt.Errorf("%q will not do; give a time from 1s to 1h", s)
		}
		return nil
	})
	flags.Func("node-range", "The `range` of the nodes' own addresses (default 10.40.0.0/24)", one(&f.Ranges.Nodes, parseRange))
	flags.Func("container-range", "The `range` that is cut into the nodes' subnets (default 10.42.0.0/16)",
		one(&f.Ranges.Containers, parseRange))
	flags.IntVar(&f.Ranges.SubnetBits, "subnet-bits", f.Ranges.SubnetBits, "The prefix `length` of a node's subnet")
	flags.Func("service-range", "The `range` of the services' addresses (default 10.43.0.0/16)", one(&f.Ranges.Services, parseRange))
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
		} else if err != nil || host == "" || f.Peers[id] != "" {
			return fmt.Errorf("bad peer %q; write id@host or id@host:port, each id once", entry)
		}
		f.Peers[id] = wire.WithPort(host, wire.RaftPort)
	}
	return nil
}

func (f *initServerFlags) run(ctx context.Context, e *engine.Engine) error {
	if _, err := f.keys(); err != nil {
		return err
	}
	f.Engine, f.Log, f.Node = e, f.log.logger(), f.Registration
	f.JoinToken, f.APIToken = f.token, cmp.Or(f.APIToken, os.Getenv(remote.TokenVariable))
	f.ProxyBind, f.ProxyPort = f.proxyBind, f.proxyPort
	s, err := server.Open(ctx, f.Config)
	if err != nil {
		return err
	}
	ctx, _ = console.Interrupts(ctx)
	return s.Run(ctx)
}
