package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/engine"
)

func newBootCommand() *cobra.Command {
	var install, uninstall bool
	boot := withApps(func(ctx context.Context, m *app.Manager, _ []string) error { return m.Boot(ctx) })
	cmd := &cobra.Command{
		Use: "boot [flags]", Short: "Start the apps and containers that should run, as after a reboot", Args: takes(0, 0),
		RunE: func(cmd *cobra.Command, args []string) error {
			if !install && !uninstall {
				return boot(cmd, args)
			}
			unit, err := app.FindBootUnit()
			if err != nil {
				return err
			} else if uninstall {
				return unit.Uninstall()
			}
			home, err := engine.Home()
			if err == nil {
				err = unit.Install(home)
			}
			if err != nil {
				return err
			}
			for _, obstacle := range unit.Obstacles() {
				console.Board{}.Warn(obstacle)
			}
			_, err = fmt.Println("Installed and enabled", unit.Path)
			return err
		},
	}
	cmd.Flags().BoolVar(&install, "install", false, "Have systemd do so at each boot")
	cmd.Flags().BoolVar(&uninstall, "uninstall", false, "Undo --install")
	cmd.MarkFlagsMutuallyExclusive("install", "uninstall")
	return cmd
}
