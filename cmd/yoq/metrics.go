package main

import (
	"context"
	"errors"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/view"
)

func newMetricsCommand() *cobra.Command {
	var json, pairs, drops, storage bool
	cmd := &cobra.Command{
		Use: "metrics [flags] [SERVICE]", Short: "Show the packets and bytes that containers have sent and received",
		Args: takes(0, 1), ValidArgsFunction: complete(serviceNames),
		PreRunE: func(*cobra.Command, []string) error {
			if pairs && drops || storage && (pairs || drops) {
				return errors.New("--pairs, --drops and --storage exclude each other; give one")
			}
			return nil
		},
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			service := strings.Join(args, "")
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
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		switch path := "/v1/metrics?service=" + url.QueryEscape(strings.Join(args, "")); {
		case pairs:
			return printRemote(ctx, c, view.Pairs, json, path+"&mode=pairs")
		case drops:
			return printRemote(ctx, c, view.Drops, json, path+"&mode=drops")
		case storage:
			return printRemote(ctx, c, view.BlockIO, json, path+"&mode=storage_io")
		default:
			return printRemote(ctx, c, view.Traffic, json, path)
		}
	})
}
