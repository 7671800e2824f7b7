package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/internal/engine"
	"yoq/internal/view"
	"yoq/network"
)

func newTopCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "top [flags] CONTAINER", Short: "List a container's processes",
		Args: takes(1, 1), ValidArgsFunction: completeFirst(containerNames(active)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			c, err := e.Container(ctx, args[0])
			if err != nil {
				return err
			}
			processes, err := c.Processes()
			if err != nil {
				return err
			}
			return view.Processes.Print(os.Stdout, json, view.Map(processes, view.NewProcess))
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

func newPortCommand() *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: "port [flags] CONTAINER [PORT[/PROTOCOL]]", Short: "List a container's published ports",
		Args: takes(1, 2), ValidArgsFunction: completeFirst(containerNames(active)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			c, err := e.Container(ctx, args[0])
			if err != nil {
				return err
			}
			ports := view.NewContainer(c).Ports
			line := func(p network.Port) string { return view.ContainerPort(p) + " -> " + view.HostPort(p).String() + "\n" }
			if len(args) == 2 {
				ports = slices.DeleteFunc(ports, func(p network.Port) bool {
					return view.ContainerPort(p) != args[1] && view.ContainerPort(p) != args[1]+"/tcp"
				})
				if len(ports) == 0 {
					return fmt.Errorf("container %s does not publish port %s; `yoq port %[1]s` lists those it does", c.Name, args[1])
				}
				line = func(p network.Port) string { return view.HostPort(p).String() + "\n" }
			}
			if json {
				return view.JSON(os.Stdout, ports)
			}
			_, err = fmt.Print(strings.Join(view.Map(ports, line), ""))
			return err
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

func newStatsCommand() *cobra.Command {
	var f outputFlags
	var once bool
	cmd := &cobra.Command{
		Use: "stats [flags] [CONTAINER...]", Short: "Show containers' use of processors and memory, and their pressure",
		ValidArgsFunction: complete(containerNames(active)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, refs []string) error {
			for {
				samples, err := e.Sample(ctx, refs, time.Second/2)
				if err != nil {
					return err
				}
				stats := view.Map(samples, view.NewStats)
				if f.json {
					return view.JSON(os.Stdout, stats)
				}
				if !once && term.IsTerminal(unix.Stdout) {
					_, _ = fmt.Print("\x1b[H\x1b[2J") // Clear the screen.
				}
				err = view.Format(os.Stdout, f.template(view.StatsTable), &view.StatsHeader, view.Map(stats, view.Stats.Row))
				if err != nil || once {
					return err
				}
			}
		}),
	}
	f.register(cmd, "")
	cmd.Flags().BoolVar(&once, "no-stream", false, "Print once, as --json does")
	return cmd
}
