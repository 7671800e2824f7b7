package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/view"
)

func newAuditCommand() *cobra.Command {
	var json bool
	var limit int
	cmd := &cobra.Command{
		Use: "audit [flags]", Short: "List who changed what, newest first", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if limit < 1 {
				return fmt.Errorf("--limit is %d; give a number above 0", limit)
			}
			entries, err := e.DB().AuditLog(ctx, limit)
			if err != nil {
				return err
			}
			return view.Audit.Print(os.Stdout, json, view.Map(entries, view.NewAuditEntry))
		}),
	}
	cmd.Flags().IntVar(&limit, "limit", api.DefaultAuditLimit, "List at most this `number` of entries")
	jsonFlag(cmd, &json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, _ []string) error {
		return printRemote(ctx, c, view.Audit, json, fmt.Sprint("/v1/audit?limit=", limit))
	})
}
