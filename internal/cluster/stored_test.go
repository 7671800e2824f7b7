package cluster

import (
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"reflect"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/state"
)

func TestStoredMapOpens(t *testing.T) {
	const id, digest = "8fb744c8a918", "sha256:36e3a83c5c411bc01205d88e3f69ac421ec10004c97d8e87ccf8ca04f9c42cb5"
	prefix, created := netip.MustParsePrefix, time.Date(2026, 3, 1, 2, 0, 0, 0, time.UTC)
	ranges := wire.Ranges{Nodes: prefix("10.40.0.0/16"), Containers: prefix("10.64.0.0/10"), SubnetBits: 24, Services: prefix("10.43.0.0/16")}
	drained := nodeRecord{Number: 1, Password: "d1c7be0a", Server: 1, Labels: "zone=a", Draining: true, Registration: wire.Registration{
		Address: "192.0.2.11", CPUCores: 16, MemoryMB: 4096, AgentAPIPort: 7701, WGListenPort: 51820, Role: wire.RoleBoth,
		GPUCount: 4, Hostname: "server1", GossipPort: 9800, MTU: 1500,
	}}
	moving := placement{
		Assignment: wire.Assignment{ID: id, Name: "shop-web-1", Revision: 2, Platform: "linux/amd64", Shipped: true, Desired: state.Running, Run: 1},
		Node:       "b", From: "a", Phase: sharing, GPUs: []string{"GPU-u1"}, FromGPUs: []string{"GPU-u0"},
		CPU: 1000, MemoryMB: 256, Labels: "zone=a", Created: created, Ordered: created.Add(time.Hour), Exit: 137,
	}
	moving.Config = container.Config{Image: "nginx", Role: &container.Role{App: "shop", Kind: container.Service, Name: "web", Replica: 1}}
	blob, err := v1.NewHash(digest)
	if err != nil {
		t.Fatal(err)
	}
	shipped := imageRecord{Config: v1.Config{Cmd: []string{"nginx"}}, Blobs: []image.Digest{blob}}

	var changes []consensus.Change
	text, err := os.ReadFile("testdata/stored/map.json")
	if err := errors.Join(err, json.Unmarshal(text, &changes)); err != nil {
		t.Fatal(err)
	}
	l := &Leader{
		server: new(Server), nodes: map[string]*node{},
		placements: map[string]*placement{}, workloads: map[string]map[string]idSet{}, moving: idSet{},
	}
	if err := l.load(new(consensus.Map).With(changes...)); err != nil {
		t.Fatal(err)
	}

	if l.ranges != ranges {
		t.Errorf("the ranges are %+v", l.ranges)
	}
	if a, b := l.nodes["a"], l.nodes["b"]; a.nodeRecord != drained || !b.Offline || b.purge["blog"] == 0 {
		t.Errorf("the nodes are %+v and %+v", a, b)
	}
	if got := l.placements[id]; !reflect.DeepEqual(got, &moving) {
		t.Errorf("the placement is %+v", got)
	}
	if got := l.volumes["shop_data"]; !reflect.DeepEqual(got, &volumePin{Node: "a", App: "shop"}) {
		t.Errorf("the volume is at %+v", got)
	}
	if got := l.images[digest]; !reflect.DeepEqual(got, &shipped) {
		t.Errorf("the image is %+v", got)
	}
}
