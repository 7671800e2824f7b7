package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/cluster/wire"
	"yoq/internal/remote"
	"yoq/internal/view"
)

func newClusterCommand() *cobra.Command {
	var json bool
	status := withServer(&cobra.Command{Use: "status", Short: "Show the servers, and which one leads", Args: takes(0, 0)},
		func(ctx context.Context, c *wire.Client, _ []string) error {
			s, err := wire.Get[wire.Status](ctx, c, "/cluster/status")
			if err != nil {
				return err
			}
			return view.Cluster(os.Stdout, json, s)
		})
	jsonFlag(status, &json)
	stepDown := withServer(&cobra.Command{Use: "step-down", Short: "Have another server take the lead", Args: takes(0, 0)},
		func(ctx context.Context, c *wire.Client, _ []string) error {
			now, err := wire.Call[struct{ Leader string }](ctx, c, http.MethodPost, "/cluster/step-down", wire.Nothing{})
			if err == nil {
				_, err = fmt.Println(now.Leader, "leads")
			}
			return err
		})
	remove := withServer(&cobra.Command{
		Use: "remove ID...", Aliases: []string{"rm"}, Short: "Take servers out of the cluster for good", Args: takes(1, unlimited),
	}, deleting("/cluster/servers"))
	return group("cluster", "Manage a cluster's servers", status, stepDown, remove, newLeaveCommand())
}

func newNodesCommand() *cobra.Command {
	var json, all bool
	cmd := withServer(&cobra.Command{Use: "nodes", Short: "List a cluster's nodes", Args: takes(0, 0)},
		func(ctx context.Context, c *wire.Client, _ []string) error {
			agents, err := remote.Nodes(ctx, c, all)
			if err != nil {
				return err
			}
			return view.Nodes(os.Stdout, json, agents)
		})
	jsonFlag(cmd, &json)
	cmd.Flags().BoolVarP(&all, "all", "a", false, "Also list the servers' own, which run nothing")
	remove := withServer(&cobra.Command{
		Use: "rm NODE...", Aliases: []string{"remove"}, Short: "Forget nodes that are empty or offline, and the volumes on them",
		Args: takes(1, unlimited),
	}, deleting("/agents"))
	relabel := withServer(&cobra.Command{Use: "label NODE [KEY=VALUE...]", Short: "Replace a node's labels", Args: takes(1, unlimited)},
		func(ctx context.Context, c *wire.Client, args []string) error {
			labels := map[string]string{"labels": strings.Join(args[1:], ",")}
			return wire.Send(ctx, c, http.MethodPut, remote.Path("agents", args[0], "labels"), labels)
		})
	cmd.AddCommand(remove, relabel)
	return cmd
}

func newNodeDrainCommand() *cobra.Command {
	var undo, await bool
	cmd := withServer(&cobra.Command{Use: "drain [flags] NODE", Short: "Move a node's containers to others, and give it no more", Args: takes(1, 1)},
		func(ctx context.Context, c *wire.Client, args []string) error {
			method := http.MethodPost
			if undo {
				method = http.MethodDelete
			}
			node, err := wire.Call[wire.Agent](ctx, c, method, remote.Path("agents", args[0], "drain"), wire.Nothing{})
			if err == nil {
				_, err = fmt.Println(node.ID, "is", node.Status)
			}
			if err != nil || !await {
				return err
			}
			return remote.AwaitEmpty(ctx, c, node.ID)
		})
	cmd.Flags().BoolVar(&undo, "undo", false, "Give it work again")
	cmd.Flags().BoolVar(&await, "wait", false, "Return once it is empty, and fail if what is left cannot move")
	cmd.MarkFlagsMutuallyExclusive("undo", "wait")
	return cmd
}

func newUpgradeCommand() *cobra.Command {
	var json bool
	preflight := withServer(&cobra.Command{Use: "preflight", Short: "Check that a cluster can be upgraded", Args: takes(0, 0)},
		func(ctx context.Context, c *wire.Client, _ []string) error {
			survey, err := remote.Survey(ctx, c)
			if err != nil {
				return err
			}
			checks := survey.Preflight()
			return printChecks(json, checks, checks)
		})
	jsonFlag(preflight, &json)
	return group("upgrade", "Prepare a cluster's upgrade", preflight)
}
