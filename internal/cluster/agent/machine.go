package agent

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/cluster/wire"
)

// Describe fills in what a registration leaves open. The address is the one that packets for toward would come from.
func Describe(r *wire.Registration, toward string) (err error) {
	var machine unix.Sysinfo_t
	_ = unix.Sysinfo(&machine) // It fails only on a bad pointer.
	r.CPUCores = cmp.Or(r.CPUCores, float64(runtime.GOMAXPROCS(0)))
	r.MemoryMB = cmp.Or(r.MemoryMB, int64(machine.Totalram*uint64(machine.Unit)>>20))
	r.Hostname, _ = os.Hostname() // It is only shown.
	if r.Address == "" {
		if r.Address, err = sourceFor(toward); err != nil {
			return fmt.Errorf("find this host's address: %w; give it with --advertise", err)
		}
	}
	links, err := net.Interfaces()
	for _, link := range links {
		addrs, _ := link.Addrs() // It may have gone.
		for _, addr := range addrs {
			if prefix, _ := netip.ParsePrefix(addr.String()); prefix.Addr().String() == r.Address {
				r.MTU = link.MTU
			}
		}
	}
	return err
}

// sourceFor sends nothing. With no destination it takes the default route's address, or else any link's.
func sourceFor(toward string) (string, error) {
	conn, err := net.Dial("udp", cmp.Or(toward, "192.0.2.1:9"))
	if err == nil {
		defer conn.Close()
		return conn.LocalAddr().(*net.UDPAddr).IP.String(), nil
	} else if toward != "" || !errors.Is(err, unix.ENETUNREACH) {
		return "", err
	}
	links, err := net.Interfaces()
	for _, link := range links {
		addrs, _ := link.Addrs() // It may have gone.
		for _, addr := range addrs {
			if prefix, _ := netip.ParsePrefix(addr.String()); prefix.Addr().Is4() && prefix.Addr().IsGlobalUnicast() && !strings.HasPrefix(link.Name, "yoq") {
				return prefix.Addr().String(), nil
			}
		}
	}
	return "127.0.0.1", err
}
