package main

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"yoq/internal/app"
	"yoq/internal/engine"
	"yoq/internal/router"
	"yoq/internal/view"
	"yoq/network"
)

func newNetworkCommand() *cobra.Command {
	return group("network", "Configure the bridge and the router", newNetworkConfigCommand())
}

type networkConfig struct {
	network.Settings
	Proxy string `json:"http_proxy"`
	HTTPS string `json:"https"`
	HTTP  string `json:"http"`
}

func addressText(addr netip.AddrPort) string {
	if !addr.IsValid() {
		return "off"
	}
	return addr.String()
}

// routerAddresses returns those that are stored, as the flags would change them.
func routerAddresses(apps *app.Manager, flags *pflag.FlagSet) (addrs router.Addresses, moved bool, err error) {
	if addrs, err = apps.Addresses(); err != nil {
		return nil, false, err
	}
	for kind, old := range addrs {
		if flag := flags.Lookup(kind.Flag()); flag.Changed {
			if addrs[kind], err = router.ParseAddress(kind, flag.Value.String(), old); err != nil {
				return nil, false, fmt.Errorf("--%s: %w", flag.Name, err)
			}
			moved = true
		}
	}
	return addrs, moved, addrs.Validate()
}

func newNetworkConfigCommand() *cobra.Command {
	var given network.Settings
	var json bool
	cmd := &cobra.Command{
		Use: "config", Short: "Show or change the bridge's address ranges, the use of XDP, and where the router listens", Args: takes(0, 0),
	}
	cmd.RunE = withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
		s, err := e.NetworkSettings()
		if err != nil {
			return err
		}
		apps := app.New(e, app.LogObserver(slog.Default()))
		addrs, moved, err := routerAddresses(apps, cmd.Flags())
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
		if moved {
			if err := apps.SetAddresses(ctx, addrs); err != nil {
				return err
			}
		}
		all := networkConfig{s, addressText(addrs[router.Proxy]), addressText(addrs[router.HTTPS]), addressText(addrs[router.Redirect])}
		if json {
			return view.JSON(os.Stdout, all)
		}
		return view.Table(os.Stdout, [][]string{
			{"Subnet:", s.Subnet.String()}, {"Services:", s.Services.String()}, {"XDP:", fmt.Sprint(s.XDP)},
			{"HTTP proxy:", all.Proxy}, {"HTTPS:", all.HTTPS}, {"HTTP:", all.HTTP},
		})
	})
	cmd.Flags().Func("subnet", "The `range` of containers' addresses (at first 10.42.0.0/16)", one(&given.Subnet, parseRange))
	cmd.Flags().Func("services", "The `range` of services' virtual addresses (at first 10.43.0.0/16)", one(&given.Services, parseRange))
	cmd.Flags().BoolVar(&given.XDP, "xdp", true, "As root, map published ports in the uplink's driver where it can")
	cmd.Flags().String(router.Proxy.Flag(), "", "The `address` of apps' routes: IP:PORT, a port, or off (at first 127.0.0.1:17080)")
	cmd.Flags().String(router.HTTPS.Flag(), "", "The `address` of each tls.domain (at first [::]:443)")
	cmd.Flags().String(router.Redirect.Flag(), "", "The `address` of ACME challenges and the redirect to TLS (at first [::]:80)")
	jsonFlag(cmd, &json)
	return cmd
}
