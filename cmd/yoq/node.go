package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"yoq/internal/cluster/agent"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/trust"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/size"
)

// nodeFlags are those that a server and an agent share.
type nodeFlags struct {
	wire.Registration
	token string
	log   logFlag
}

func (f *nodeFlags) register(flags *pflag.FlagSet, role wire.Role) {
	f.Registration = wire.Registration{
		Role: role, Version: version, AgentAPIPort: wire.AgentPort, GossipPort: wire.GossipPort, WGListenPort: wire.WireGuardPort,
	}
	f.log.register(flags)
	flags.StringVar(&f.token, "token", "", "The cluster's join `token` (default $YOQ_JOIN_TOKEN, which other users cannot see)")
	flags.Func("role", fmt.Sprintf("The node's `role`: to run containers (agent), carry others' packets (server), or both (default %s)", role),
		one((*string)(&f.Role), oneOf("agent", "server", "both")))
	flags.Func("advertise", "The `address` at which the others reach this host (default the one that leads to them)", func(s string) error {
		addr, err := container.ParseAddr(s)
		f.Address = addr.String()
		return err
	})
	flags.StringVar(&f.Region, "region", "", "Give the node the label region=`name`")
	flags.Func("labels", "The node's labels, as `key=value` between commas", func(s string) error {
		_, err := scheduler.ParseLabels(s)
		f.Labels = s
		return err
	})
	flags.Func("cpus", "The `number` of processors that apps may set aside (default all)", func(s string) (err error) {
		if f.CPUCores, err = strconv.ParseFloat(s, 64); err != nil || !(f.CPUCores >= 0.001 && f.CPUCores <= 1<<20) {
			return fmt.Errorf("%q is not a number of processors; give one above 0, such as 4 or 1.5", s)
		}
		return nil
	})
	flags.Func("memory", "The `size` of memory that apps may set aside (default all)", func(s string) error {
		bytes, err := size.Parse(s)
		f.MemoryMB = bytes >> 20
		if err == nil && f.MemoryMB == 0 {
			err = fmt.Errorf("%s is less than 1 MiB; add a unit, as in 8g", s)
		}
		return err
	})
	flags.Func("agent-port", "Answer the leader's questions on this `port` (default 7701)", one(&f.AgentAPIPort, parsePort))
	flags.Func("gossip-port", "Gossip on this TCP and UDP `port` (default 9800)", one(&f.GossipPort, parsePort))
	flags.Func("wireguard-port", "Have WireGuard on this UDP `port` (default 51820)", one(&f.WGListenPort, parsePort))
}

func (f *nodeFlags) keys() (trust.Keys, error) {
	if f.token = cmp.Or(f.token, os.Getenv("YOQ_JOIN_TOKEN")); f.token == "" {
		return trust.Keys{}, errors.New("a cluster needs a join token; pass --token, or set YOQ_JOIN_TOKEN")
	}
	return trust.FromJoinToken(f.token)
}

func newJoinCommand() *cobra.Command {
	var f nodeFlags
	port := uint16(wire.APIPort)
	cmd := &cobra.Command{
		Use: "join [flags] HOST", Short: "Run a cluster's containers on this host", Args: takes(1, 1),
		Long: "Run a cluster's containers on this host. HOST is any of its servers.\n\nCtrl-C ends the agent, and stops no container.",
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			keys, err := f.keys()
			if err != nil {
				return err
			}
			server := wire.WithPort(args[0], port)
			if err := agent.Describe(&f.Registration, server); err != nil {
				return err
			}
			client := wire.NewClient(f.token, keys.Member(), server)
			a, err := agent.New(agent.Config{Engine: e, Log: f.log.logger(), Keys: keys, Client: client, Registration: f.Registration})
			if err != nil {
				return err
			}
			ctx, _ = console.Interrupts(ctx)
			return a.Run(ctx)
		}),
	}
	f.register(cmd.Flags(), wire.RoleBoth)
	cmd.Flags().Func("port", "The `port` of the server's API (default 7700)", one(&port, parsePort))
	return cmd
}

func newLeaveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "leave", Short: "Remove the cluster's containers, secrets and links from this host", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			return agent.Leave(ctx, e, logFlag("text").logger())
		}),
	}
}
