package doctor

import (
	"errors"
	"net"
	"runtime"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// onOwnNetwork moves the test's goroutine to a new network namespace, with a
// default route through "wan0".
func onOwnNetwork(t *testing.T) {
	t.Helper()
	runtime.LockOSThread()
	home, err := netns.Get()
	must(t, err)
	own, err := netns.New()
	must(t, err)
	t.Cleanup(func() {
		must(t, errors.Join(netns.Set(home), home.Close(), own.Close()))
		runtime.UnlockOSThread()
	})
	addLink(t, "wan0", "198.51.100.10/24")
	must(t, netlink.RouteAdd(&netlink.Route{Gw: net.IPv4(198, 51, 100, 1)}))
}

func addLink(t *testing.T, name, address string) (index int) {
	t.Helper()
	link := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: name, Flags: net.FlagUp}}
	addr, err := netlink.ParseAddr(address)
	must(t, err)
	must(t, netlink.LinkAdd(link))
	must(t, netlink.AddrAdd(link, addr))
	return link.Index
}

// expect demands a status, and a message that has the words in that order.
func expect(t *testing.T, got finding, status Status, words ...string) {
	t.Helper()
	rest, ok := got.message, got.status == status
	for _, w := range words {
		var found bool
		_, rest, found = strings.Cut(rest, w)
		ok = ok && found
	}
	if !ok {
		t.Errorf("got %+v, want %s with %q", got, status, words)
	}
}
