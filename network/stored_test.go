package network

import (
	"net/netip"
	"reflect"
	"testing"

	"github.com/cilium/ebpf"

	"yoq/internal/proc"
	"yoq/network/internal/topology"
	"yoq/network/internal/uplink"
)

// A new keeper takes over the registry of the one that it replaces.
func TestStoredRegistryOpens(t *testing.T) {
	r := &Registry{dir: "testdata/stored"}
	addr, prefix := netip.MustParseAddr, netip.MustParsePrefix

	settings := Settings{Subnet: prefix("10.64.0.0/26"), Services: prefix("10.43.0.0/16"), Cluster: prefix("10.64.0.0/10"), MTU: 1420}
	if got, err := r.Settings(); err != nil || got != settings {
		t.Errorf("the settings are %+v, %v", got, err)
	}

	bound := Port{HostIP: addr("127.0.0.1"), Host: 8081, Container: 80, Protocol: TCP}
	asked := Port{HostIP: addr("127.0.0.1"), Host: 8080, HostLast: 8089, Container: 80, Protocol: TCP}
	local := record{
		Version: 2,
		Endpoint: Endpoint{
			Owner: "8fb744c8a918", Addr: addr("10.64.0.2"), Subnet: settings.Subnet, MTU: 1420, Names: []string{"web"},
			Ports: []Port{bound}, Draining: true, Rules: []Rule{{Action: Allow, Target: "*.example.org"}}, Collective: true,
		},
		Learned: []topology.Learned{{Name: "www.example.org", Addr: addr("203.0.113.80")}},
		Picked:  []pick{{Asked: asked, Bound: bound}},
	}
	if got, err := r.read(local.Owner); err != nil || !reflect.DeepEqual(got, local) {
		t.Errorf("the endpoint is %+v, %v", got, err)
	}

	remote := []record{{Version: 4, Endpoint: Endpoint{
		Owner: "/node2/bf9384a8fb3f", Addr: addr("10.64.0.66"), Names: []string{"shop-web-1"},
		Services: []Service{{Name: "web", Network: "shop", Addr: addr("10.43.133.207")}},
		Unready:  true, Hidden: true, PortGroup: "shop.yoq", Walled: true,
		Networks: []Membership{{Name: "shop", Isolated: true, Internal: true, Reserved: []string{"web"}}},
	}}}
	if got, err := r.remoteRecords(); err != nil || !reflect.DeepEqual(got, remote) {
		t.Errorf("the other host's endpoints are %+v, %v", got, err)
	}

	overlay := &Overlay{
		Addr: prefix("10.40.0.1/16"), Port: 51820, PrivateKey: "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAEA=",
		Peers: map[string]Peer{"CQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=": {
			Endpoint: netip.MustParseAddrPort("192.0.2.12:51820"),
			Routes:   []netip.Prefix{prefix("10.40.0.2/32"), prefix("10.64.0.64/26")},
		}},
	}
	if got, err := r.Overlay(); err != nil || !reflect.DeepEqual(got, overlay) {
		t.Errorf("the overlay is %+v, %v", got, err)
	}

	pasta := &uplink.Driver{Name: "pasta", Process: proc.Identity{PID: 229, Start: 3326583, Boot: "bfb61fc7-5523-4f3b-9809-ac9d96065183"}}
	kernel := kernelState{Version: 1, Maps: []ebpf.MapID{7, 8}, XDPLink: 2, Driver: pasta}
	if got := r.kernelState(); !reflect.DeepEqual(got, kernel) {
		t.Errorf("what is in the kernel is %+v", got)
	}
}
