package doctor

import (
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network"
)

func addRoutes(t *testing.T, like netlink.Route, destinations ...string) {
	t.Helper()
	for _, d := range destinations {
		var err error
		like.Dst, err = netlink.ParseIPNet(d)
		must(t, err)
		must(t, netlink.RouteAdd(&like))
	}
}

func TestSubnetPassesOverOwnAndDefaultRoutes(t *testing.T) {
	onOwnNetwork(t)
	addRoutes(t, netlink.Route{LinkIndex: addLink(t, bridge, "10.42.0.1/16")}, "10.43.0.0/16")
	addRoutes(t, netlink.Route{LinkIndex: addLink(t, "tun0", "10.8.0.2/24")}, "0.0.0.0/1", "128.0.0.0/1")
	expect(t, with("etc/resolv.conf=nameserver 10.42.0.1").serving(network.Status{}).subnet(), Pass, "10.42.0.0/16", "10.43.0.0/16")
}

func TestSubnetSuggestsAFreeRange(t *testing.T) {
	onOwnNetwork(t)
	addRoutes(t, netlink.Route{LinkIndex: addLink(t, "lan0", "10.42.7.9/24")}, "10.44.200.0/24")
	m := with("etc/resolv.conf=nameserver 10.45.0.53")
	expect(t, m.subnet(), Warn, "containers' 10.42.0.0/16", "address 10.42.7.9/24 on lan0", "; run: yoq network config --subnet 10.46.0.0/16")
	expect(t, m.serving(network.Status{}).subnet(), Warn, "stop all containers")

	m.Subnet = netip.MustParsePrefix("10.46.0.0/16")
	expect(t, m.subnet(), Pass, "10.46.0.0/16")
}

func TestSubnetSeesEveryRoutingTable(t *testing.T) {
	onOwnNetwork(t)
	addRoutes(t, netlink.Route{LinkIndex: addLink(t, "wg0", "192.0.2.2/32"), Table: 52}, "10.0.0.0/8")
	expect(t, with().subnet(), Warn, "route to 10.0.0.0/8 on wg0", "services'", "--subnet 172.24.0.0/16 --services 172.25.0.0/16")

	addRoutes(t, netlink.Route{Type: unix.RTN_BLACKHOLE}, "172.16.0.0/12", "100.64.0.0/10")
	expect(t, with().subnet(), Warn, "--subnet 192.168.128.0/17")
	addRoutes(t, netlink.Route{Type: unix.RTN_BLACKHOLE}, "192.168.0.0/16")
	expect(t, with().subnet(), Warn, "no private range")
}

func TestSubnetSeesNameServers(t *testing.T) {
	onOwnNetwork(t)
	m := with("etc/resolv.conf=# nameserver 10.42.0.9\nnameserver ::1\nnameserver 10.43.0.10")
	expect(t, m.subnet(), Warn, "services'", "name server 10.43.0.10", "config --services 10.44.0.0/16")
}

func TestSubnetGuardsTheUplinkOnlyWhenRootless(t *testing.T) {
	onOwnNetwork(t)
	addLink(t, "enp0s3", "10.0.2.15/24")
	expect(t, with().subnet(), Pass)
	expect(t, with().asUser(0).subnet(), Warn, "uplink's 10.0.2.0/24", "enp0s3", "--network host")
}
