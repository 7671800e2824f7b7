package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/view"
)

func newTokenCommand() *cobra.Command {
	return group("token", "Manage scoped tokens for the API", newTokenCreateCommand(), newTokenListCommand(), newTokenRevokeCommand())
}

func newTokenCreateCommand() *cobra.Command {
	var scopes []api.Scope
	var ttl time.Duration
	var json bool
	print := func(made view.SecretToken, err error) error {
		if err == nil && json {
			return view.JSON(os.Stdout, made)
		} else if err == nil {
			_, err = fmt.Println(made.Token)
		}
		return err
	}
	cmd := &cobra.Command{
		Use: "create [flags] NAME", Short: "Make a token, and print it this once", Args: takes(1, 1),
		Long: "Make a token, and print it this once.\n\nA scope is *, or a resource with :read, :write or :*. The resources are\n" +
			strings.Join(api.Resources(), ", ") + ".",
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			token, stored, err := api.CreateToken(ctx, e.DB(), args[0], scopes, ttl)
			return print(view.NewSecretToken(stored, token), api.Audited(ctx, e.DB(), "token_create", args[0], err))
		}),
	}
	cmd.Flags().Func("scope", "Grant a `scope`, such as apps:read; repeat it, or join them with commas", func(list string) error {
		for text := range strings.SplitSeq(list, ",") {
			if err := each(&scopes, api.ParseScope)(text); err != nil {
				return err
			}
		}
		return nil
	})
	cmd.Flags().Func("ttl", "Let it expire after this `time`, such as 30d (default never)", one(&ttl, api.ParseTTL))
	jsonFlag(cmd, &json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		asked := api.TokenRequest{Name: args[0], Scopes: scopes, TTL: int64(ttl.Seconds())}
		return print(wire.Call[view.SecretToken](ctx, c, http.MethodPost, "/v1/tokens", asked))
	})
}

func newTokenListCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the tokens' names and scopes", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			tokens, err := e.DB().Tokens(ctx)
			if err != nil {
				return err
			}
			return view.Tokens.Print(os.Stdout, json, view.Map(tokens, view.NewToken))
		}),
	}
	jsonFlag(cmd, &json)
	return withServer(cmd, listing(view.Tokens, &json, "/v1/tokens"))
}

func newTokenRevokeCommand() *cobra.Command {
	return withServer(&cobra.Command{
		Use: "revoke NAME...", Short: "End tokens at once", Args: takes(1, unlimited), ValidArgsFunction: complete(tokenNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			return forEach(names, func(name string) (string, error) {
				return name, api.Audited(ctx, e.DB(), "token_revoke", name, e.DB().RevokeToken(ctx, name))
			})
		}),
	}, deleting("/v1/tokens"))
}

func tokenNames(ctx context.Context, e *engine.Engine) []string {
	tokens, _ := e.DB().Tokens(ctx)
	return view.Map(tokens, func(t state.Token) string { return t.Name })
}
