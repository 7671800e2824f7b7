package main

import (
	"context"
	"fmt"
	"net/netip"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/view"
	"yoq/network"
)

func newNetworkCommand() *cobra.Command {
	return group("network", "Configure the bridge", newNetworkConfigCommand())
}

func parseRange(s string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(s)
	if err != nil {
		return prefix, fmt.Errorf("%q is not a range; write one like 172.30.0.0/16", s)
	}
	return prefix, nil
}

func newNetworkConfigCommand() *cobra.Command {
	var given network.Settings
	var json bool
	cmd := &cobra.Command{Use: "config", Short: "Show or change the bridge's address ranges, and the use of XDP", Args: takes(0, 0)}
	cmd.RunE = withEngine(func(_ context.Context, e *engine.Engine, _ []string) error {
		s, err := e.NetworkSettings()
		if err != nil {
			return err
		}
		changed := cmd.Flags().Changed
		if changed("subnet") {
			s.Subnet = given.Subnet
		}
		if changed("services") {
			s.Services = given.Services
		}
		if changed("xdp") {
			s.XDP = given.XDP
		}
		if changed("subnet") || changed("services") || changed("xdp") {
			if err := e.ConfigureNetwork(s); err != nil {
				return err
			}
		}
		if json {
			return view.JSON(os.Stdout, s)
		}
		return view.Table(os.Stdout, [][]string{{"Subnet:", s.Subnet.String()}, {"Services:", s.Services.String()}, {"XDP:", fmt.Sprint(s.XDP)}})
	})
	cmd.Flags().Func("subnet", "The `range` of containers' addresses (at first 10.42.0.0/16)", one(&given.Subnet, parseRange))
	cmd.Flags().Func("services", "The `range` of services' virtual addresses (at first 10.43.0.0/16)", one(&given.Services, parseRange))
	cmd.Flags().BoolVar(&given.XDP, "xdp", true, "As root, map published ports in the uplink's driver where it can")
	jsonFlag(cmd, &json)
	return cmd
}
