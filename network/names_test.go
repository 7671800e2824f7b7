package network

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"unsafe"

	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
)

func TestNamesAreAnsweredAndCounted(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.upstream("127.0.0.53", "203.0.113.1")
		w.up()
		db, web := w.launch("Db"), w.launch("web")
		web.resolves("db", db.Addr.String())
		web.resolves("DB", db.Addr.String())
		w.remove(db)
		web.resolves("db", "NXDOMAIN")

		got := w.host.Status()
		got.Uplink, got.UplinkReason, got.DataplaneReason, got.MaxFlows = "", "", "", 0
		want := Status{Dataplane: BPF, KernelAnswers: 2, KernelMisses: 1, Forwarded: 1}
		if !w.bpf {
			want = Status{Dataplane: Userspace, UserspaceAnswers: 2, Forwarded: 1}
		}
		if got != want {
			w.Errorf("status %+v, want %+v", got, want)
		}
	})
}

// As root, UDP is answered by the kernel and TCP by the resolver.
func TestUDPAndTCPAgree(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		long := strings.Repeat("a", 63) + "." + strings.Repeat("b", 63) + ".c" // Beyond the kernel's keys.
		for _, name := range []string{"db", "my_db.app", long} {
			c := w.launch(name)
			for _, qtype := range []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeMX, dns.TypeANY} {
				for _, edns := range []bool{false, true} {
					query := question(strings.ToUpper(name), qtype)
					if edns {
						query.SetEdns0(4096, true)
					}
					udp, tcp := c.ask(UDP, query), c.ask(TCP, query)
					if udp.String() != tcp.String() {
						w.Errorf("over UDP:\n%s\nover TCP:\n%s", udp, tcp)
					}
					hasA := qtype == dns.TypeA || qtype == dns.TypeANY
					if udp.Rcode != dns.RcodeSuccess || (len(udp.Answer) == 1) != hasA || (udp.IsEdns0() != nil) != edns {
						w.Errorf("query:\n%s\nreply:\n%s", query, udp)
					}
				}
			}
		}
	})
}

// The container's stack checks a reply's checksum only if some link has had
// to finish it, or the query came with a whole one.
func TestKernelAnswersWithAnyChecksumOffload(t *testing.T) {
	inMode(t, asRoot, func(w *world) {
		w.up()
		for i := range 4 {
			c := w.launch(fmt.Sprint("c", i))
			if i&1 != 0 {
				c.do(func() error { return disableChecksumOffload(containerLink) })
			}
			if i&2 != 0 {
				must(w, disableChecksumOffload(dataplane.Veth(c.Addr)))
			}
			c.resolves(c.Owner, c.Addr.String())
		}
		if got := w.host.Status().KernelAnswers; got != 4 {
			w.Errorf("the kernel answered %d queries, want 4", got)
		}
	})
}

func disableChecksumOffload(link string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(fd) }()
	request := struct {
		name    [unix.IFNAMSIZ]byte
		command *[2]uint32
		_       [16]byte
	}{command: &[2]uint32{unix.ETHTOOL_STXCSUM, 0}}
	copy(request.name[:], link)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}

func TestMissesFollowResolvConf(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.upstream("127.0.0.53", "203.0.113.1")
		w.up()
		c := w.launch("c")
		c.resolves("example.test", "203.0.113.1")

		big := question("big.test", dns.TypeA)
		if udp, tcp := c.ask(UDP, big), c.ask(TCP, big); !udp.Truncated || len(tcp.Answer) != 100 {
			w.Errorf("large answer: truncated over UDP %t, %d records over TCP; want true, 100", udp.Truncated, len(tcp.Answer))
		}

		w.upstream("127.0.0.54", "203.0.113.2")
		c.resolves("example.test", "203.0.113.2")
		w.setResolvConf("nameserver 10.42.0.1\nnameserver 127.0.0.99\nnameserver 127.0.0.53\n")
		c.resolves("example.test", "203.0.113.1")
		w.setResolvConf("nameserver 127.0.0.99\n")
		c.resolves("example.test", "SERVFAIL")
	})
}

func TestSharedNameFallsBack(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.up()
		first, second := w.launch("db"), w.launch("spare")
		_, err := w.registry.Reserve("spare", []string{"spare", "DB"}, nil)
		must(w, errors.Join(err, w.host.Sync("spare")))
		first.resolves("db", second.Addr.String())
		first.resolves("spare", second.Addr.String())
		w.remove(second)
		first.resolves("db", first.Addr.String())
	})
}

func TestResolverIgnoresOtherHosts(t *testing.T) {
	inMode(t, asRoot, func(w *world) {
		outside := w.connectOutside()
		outside.do(func() error { return netlink.RouteAdd(&netlink.Route{Gw: hostAddr.AsSlice()}) })
		w.up()
		w.launch("db")
		for _, protocol := range []Protocol{UDP, TCP} {
			if reply, err := outside.exchange(protocol, question("db", dns.TypeA), silence); err == nil {
				w.Errorf("another host got an answer over %s:\n%s", protocol, reply)
			}
		}
	})
}

func TestTheHostHasNames(t *testing.T) {
	inAllModes(t, func(w *world) {
		w.connectOutside()
		w.self.serve(9000)
		w.self.serveAt(localhost, 9001)
		w.up()
		c := w.launch("c")
		c.resolves("host.yoq.internal", Gateway().String())
		c.resolves("Host.Docker.Internal", Gateway().String())
		c.reaches(Gateway(), 9000, "")
		c.cannotReach(Gateway(), 9001)
	})
}
