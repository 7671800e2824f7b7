//go:build bench

package bench

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"strings"
	"testing"

	"yoq/test/testhost"
)

// A bareBridge is two namespaces on a Linux bridge, which is alone in a third.
// None of them has a netfilter rule or tracks connections.
type bareBridge struct{ hub, client, server namespace }

var bareClient, bareServer = netip.MustParseAddr("10.42.0.2"), netip.MustParseAddr("10.42.0.3")

func newBareBridge(t *testing.T, h *testhost.Host) bareBridge {
	t.Helper()
	b := bareBridge{newNamespace(t), newNamespace(t), newNamespace(t)}
	// The setting exists only once br_netfilter is loaded.
	if err := b.hub.sysctl("net.bridge.bridge-nf-call-iptables", "0"); !errors.Is(err, fs.ErrNotExist) {
		check(t, err)
	}
	ip := func(n namespace, format string, args ...any) {
		h.Output(n.command("ip", strings.Fields(fmt.Sprintf(format, args...))...))
	}
	ip(b.hub, "link add br0 up type bridge")
	for n, addr := range map[namespace]netip.Addr{b.client: bareClient, b.server: bareServer} {
		ip(b.hub, "link add up master br0 type veth peer name eth0 netns %s", n)
		ip(n, "address add %s/16 dev eth0", addr)
		ip(n, "link set eth0 up")
		ip(n, "route add default dev eth0")
	}
	return b
}

// translate gives the server virtual addresses with an nftables map, and
// returns them. The rule is in the client's own namespace, which is the least
// work for netfilter: at the bridge, replies would need br_netfilter or a
// second translation.
func (b bareBridge) translate(h *testhost.Host, services int) []netip.Addr {
	var addrs []netip.Addr
	var elements []string
	for addr := serviceRange.Addr().Next(); len(addrs) < services; addr = addr.Next() {
		addrs = append(addrs, addr)
		elements = append(elements, fmt.Sprintf("%s : %s", addr, bareServer))
	}
	h.Output(b.client.command("nft", `table ip services {
		chain output {
			type nat hook output priority -100
			dnat to ip daddr map { `+strings.Join(elements, ", ")+` }
		}
	}`))
	return addrs
}
