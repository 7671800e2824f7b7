package network

import (
	"fmt"
	"net/netip"
	"os"
	"testing"

	"pgregory.net/rapid"
)

func serving(names ...string) func(*Endpoint) {
	return func(ep *Endpoint) {
		ep.Services = nil
		for _, name := range names {
			ep.Services = append(ep.Services, Service{Name: name})
		}
	}
}

// The address must not change between releases either: users may have written it down.
func TestServiceAddressFollowsFromItsName(t *testing.T) {
	r, err := OpenRegistry(t.TempDir())
	must(t, err)
	ep, err := r.Put("c", serving("Web", "web"))
	if want := (Service{Name: "web", Addr: netip.MustParseAddr("10.43.179.73")}); err != nil || len(ep.Services) != 1 || ep.Services[0] != want {
		t.Errorf("got %v, %v; want %v", ep.Services, err, want)
	}
}

// The range is small, so that addresses must pass from one name to another.
func TestServicesInUseKeepDistinctAddresses(t *testing.T) {
	const usable = 13
	within := netip.MustParsePrefix("172.31.0.0/28")
	names := rapid.SliceOfN(rapid.StringMatching(`[a-t]`), 0, 6)
	rapid.Check(t, func(rt *rapid.T) {
		r, err := OpenRegistry(t.TempDir())
		must(t, err)
		must(t, r.Configure(Settings{Subnet: Subnet(), Services: within}))
		held := map[string][]Service{}
		for range 8 {
			owner, wanted := fmt.Sprint("c", rapid.IntRange(0, 3).Draw(rt, "owner")), names.Draw(rt, "names")
			must(t, r.Release(owner))
			delete(held, owner)
			addrs, holders := map[string]netip.Addr{}, map[netip.Addr]string{}
			for _, services := range held {
				for _, s := range services {
					addrs[s.Name], holders[s.Addr] = s.Addr, s.Name
				}
			}
			ep, err := r.Put(owner, serving(wanted...))
			for _, s := range ep.Services {
				if was, inUse := addrs[s.Name]; inUse && was != s.Addr || !inUse && holders[s.Addr] != "" || !within.Contains(s.Addr) {
					rt.Fatalf("%v was given out beside %v", s, addrs)
				}
				holders[s.Addr] = s.Name
			}
			for _, name := range wanted {
				addrs[name] = netip.Addr{}
			}
			if (err != nil) != (len(addrs) > usable) {
				rt.Fatalf("with %d services: %v", len(addrs), err)
			}
			held[owner] = ep.Services
		}
	})
}

func TestFirstRecordFormatIsRead(t *testing.T) {
	r, err := OpenRegistry(t.TempDir())
	must(t, err)
	ep, err := r.Reserve("c", nil, nil)
	must(t, err)
	const released = `{"version":1,"owner":"c","address":"10.42.0.2","names":["web"],` +
		`"ports":[{"host_ip":"","host_port":8080,"container_port":80,"protocol":"tcp"}]}`
	must(t, os.WriteFile(r.addressPath(ep.Addr), []byte(released), 0o600))
	ep, err = r.Update("c", serving("www"))
	if err != nil || ep.Names[0] != "web" || ep.Ports[0].Host != 8080 || ep.Gateway() != Gateway() {
		t.Errorf("got %+v, %v", ep, err)
	}
}

func TestSettingsAreChecked(t *testing.T) {
	for subnet, want := range map[string]string{
		"10.43.1.0/24": "overlaps the services", "10.0.0.0/16": "rootless uplink", "172.30.0.1/16": "write 172.30.0.0/16",
		"172.30.0.0/30": "from /8 to /28", "fd00::/16": "IPv4", "127.1.0.0/16": "reserved", "224.1.0.0/16": "reserved",
		"169.254.0.0/16": "reserved", "0.1.0.0/16": "reserved",
	} {
		s := DefaultSettings()
		s.Subnet = netip.MustParsePrefix(subnet)
		wantError(t, s.Validate(), want)
	}
}
