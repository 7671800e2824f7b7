package resolver

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

var (
	self = netip.MustParseAddr("10.42.0.1")

	confs = map[string]string{
		"":                                    "[127.0.0.1]",
		"search lan\nnameserver 127.0.0.53\n": "[127.0.0.53]",
		"nameserver\t192.0.2.1#a\r\nnameserver fe80::1%eth0":     "[192.0.2.1 fe80::1%eth0]",
		"# nameserver 192.0.2.1\nnameserver\nnameserver dns.lan": "[127.0.0.1]",
		"nameserver 10.42.0.1\nnameserver ::ffff:10.42.0.1":      "[]",
	}
)

func TestNameServers(t *testing.T) {
	for conf, want := range confs {
		if got := fmt.Sprint(nameServers(conf, self)); got != want {
			t.Errorf("%q: got %s, want %s", conf, got, want)
		}
	}
}

func FuzzNameServers(f *testing.F) {
	for conf := range confs {
		f.Add(conf)
	}
	f.Fuzz(func(t *testing.T, conf string) {
		servers := nameServers(conf, self)
		if len(servers) > max(1, strings.Count(conf, "nameserver")) {
			t.Errorf("%v are more servers than are listed", servers)
		}
		for _, server := range servers {
			if !server.IsValid() || server.Unmap() == self {
				t.Errorf("would forward to %s", server)
			}
		}
	})
}
