package app

import (
	"testing"

	"yoq/internal/container"
	"yoq/network"
)

func TestPortsClashWhereTheirAddressesOverlap(t *testing.T) {
	publishing := func(service, ports string) container.Config {
		parsed, err := network.ParsePorts(ports)
		if err != nil {
			t.Fatal(err)
		}
		return container.Config{PortGroup: service, Ports: parsed}
	}
	for _, c := range []struct {
		web, db string
		clash   bool
	}{
		{"0.0.0.0:80:80", "127.0.0.1:80:80", true},
		{"0.0.0.0:80:80", "80:80", true},
		{"80:80", "127.0.0.1:80:80", true},
		{"127.0.0.2:80:80", "127.0.0.1:80:80", false},
		{"0.0.0.0:80:80", "127.0.0.1:81:80", false},
		{"0.0.0.0:80:80", "127.0.0.1:80:80/udp", false},
	} {
		web, db := publishing("web", c.web), publishing("db", c.db)
		if portsClash(web, db) != c.clash || portsClash(db, web) != c.clash {
			t.Errorf("%s and %s: want a clash to be %t", c.web, c.db, c.clash)
		}
	}
}
