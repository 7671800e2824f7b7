package wire

import (
	"net/netip"
	"testing"
)

func TestWideRangesKeepNodesApart(t *testing.T) {
	r := DefaultRanges()
	if r.Validate() != nil || r.MaxNodes() != 254 {
		t.Errorf("by default there is room for %d nodes (%v)", r.MaxNodes(), r.Validate())
	}
	r.Nodes, r.Containers, r.SubnetBits = netip.MustParsePrefix("10.40.0.0/16"), netip.MustParsePrefix("10.64.0.0/12"), 25
	if r.Validate() != nil || r.MaxNodes() != 8191 {
		t.Fatalf("there is room for %d nodes (%v)", r.MaxNodes(), r.Validate())
	}
	for n := 1; n <= r.MaxNodes(); n++ {
		if !r.Nodes.Contains(r.Addr(n)) || r.Addr(n-1).Next() != r.Addr(n) || !r.Containers.Contains(r.Subnet(n).Addr()) || r.Subnet(n).Overlaps(r.Subnet(n-1)) {
			t.Fatalf("node %d has %s and %s", n, r.Addr(n), r.Subnet(n))
		}
	}
	if r.Nodes = netip.MustParsePrefix("10.65.0.0/24"); r.Validate() == nil {
		t.Error("ranges that overlap were taken")
	}
}
