package main

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/view"
)

func newMetricsCommand() *cobra.Command {
	var json, pairs, drops, storage bool
	cmd := &cobra.Command{
		Use: "metrics [flags] [SERVICE]", Short: "Show the packets and bytes that containers have sent and received",
		Args: takes(0, 1), ValidArgsFunction: complete(serviceNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			service := strings.Join(args, "")
			if pairs && drops || storage && (pairs || drops) {
				return errors.New("--pairs, --drops and --storage exclude each other; give one")
			}
			if storage {
				rows, err := e.BlockIO(ctx, service)
				if err != nil {
					return err
				}
				return view.BlockIO.Print(os.Stdout, json, rows)
			}
			switch m, err := e.Metrics(service); {
			case err != nil:
				return err
			case pairs:
				return view.Pairs.Print(os.Stdout, json, m.Pairs)
			case drops:
				return view.Drops.Print(os.Stdout, json, m.Drops)
			default:
				return view.Traffic.Print(os.Stdout, json, m.Traffic)
			}
		}),
	}
	cmd.Flags().BoolVar(&pairs, "pairs", false, "Show who talks to whom")
	cmd.Flags().BoolVar(&drops, "drops", false, "Show what was dropped, by reason")
	cmd.Flags().BoolVar(&storage, "storage", false, "Show block I/O")
	jsonFlag(cmd, &json)
	return cmd
}
