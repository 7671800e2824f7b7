package main

import (
	"context"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/state"
	"yoq/internal/view"
	"yoq/network"
)

const policyHelp = `

SOURCE is a service or a container's name. TARGET is one too, or an address, a
range such as 192.0.2.0/24, a domain, *.domain, or host.yoq.internal.
A rule holds at once, and for containers that start later.`

func newPolicyCommand() *cobra.Command {
	return group("policy", "Limit what containers can reach",
		newRuleCommand(network.Allow, "Let SOURCE reach TARGET, and from then on only what it is allowed"),
		newRuleCommand(network.Deny, "Keep SOURCE from opening connections to TARGET"),
		newPolicyRmCommand(), newPolicyListCommand())
}

func newRuleCommand(action network.Action, summary string) *cobra.Command {
	return withServer(&cobra.Command{
		Use: string(action) + " SOURCE TARGET", Short: summary, Long: summary + "." + policyHelp,
		Args: takes(2, 2), ValidArgsFunction: complete(serviceNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			return api.Audited(ctx, e.DB(), "policy_set", args[0]+"/"+args[1]+" "+string(action), e.SetPolicy(ctx, action, args[0], args[1]))
		}),
	}, func(ctx context.Context, c *wire.Client, args []string) error {
		return wire.Send(ctx, c, http.MethodPost, "/v1/policies", view.Policy{Source: args[0], Target: args[1], Action: action})
	})
}

func newPolicyRmCommand() *cobra.Command {
	return withServer(&cobra.Command{
		Use: "rm SOURCE TARGET", Aliases: []string{"remove"}, Short: "Remove a rule",
		Args: takes(2, 2), ValidArgsFunction: complete(serviceNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			return api.Audited(ctx, e.DB(), "policy_delete", args[0]+"/"+args[1], e.RemovePolicy(ctx, args[0], args[1]))
		}),
	}, func(ctx context.Context, c *wire.Client, args []string) error {
		return wire.Send(ctx, c, http.MethodDelete, remote.Path("v1", "policies", args[0], args[1]), wire.Nothing{})
	})
}

func newPolicyListCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the rules", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			policies, err := e.Policies(ctx)
			if err != nil {
				return err
			}
			return view.Policies.Print(os.Stdout, json, view.Map(policies, func(p state.Policy) view.Policy {
				return view.Policy{Source: p.Source, Target: p.Target, Action: p.Action, Created: p.Created.Unix()}
			}))
		}),
	}
	jsonFlag(cmd, &json)
	return withServer(cmd, listing(view.Policies, &json, "/v1/policies"))
}
