package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"yoq/internal/console"
	"yoq/internal/loader"
)

func newSetupCommand() *cobra.Command {
	var undo, foreground bool
	cmd := &cobra.Command{
		Use: "setup", Short: "Install the loader that gives ordinary users yoq's BPF programs", Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case undo && foreground:
				return errors.New("--undo and --foreground conflict; give one of them")
			case undo:
				return loader.Uninstall(cmd.Context())
			case foreground:
				ctx, stop := console.UntilInterrupted(cmd.Context())
				defer stop()
				return loader.Serve(ctx, func() { _, _ = fmt.Println("The loader listens on", loader.Socket) })
			}
			program, err := loader.Install(cmd.Context())
			if err == nil {
				_, err = fmt.Printf("systemd listens on %s, and starts %s on demand\n", loader.Socket, program)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&undo, "undo", false, "Stop the loader and remove it; running containers are left alone")
	cmd.Flags().BoolVar(&foreground, "foreground", false, "Install nothing, and be the loader until interrupted")
	return cmd
}
