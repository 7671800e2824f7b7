//go:build bench

package bench

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"github.com/vishvananda/netns"

	"yoq/test/testhost"
)

// A namespace is the path of a network namespace. Every contender's clients
// and servers are the same programs of the host's, started in the same way, so
// that only the network differs.
type namespace string

func newNamespace(t *testing.T) namespace {
	t.Helper()
	var handle netns.NsHandle
	check(t, onOwnThread(func() (err error) {
		handle, err = netns.New()
		return err
	}))
	t.Cleanup(func() { handle.Close() })
	return namespace(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), handle))
}

func onOwnThread(f func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // Never unlocked: the thread ends with the goroutine.
		result <- f()
	}()
	return <-result
}

func (n namespace) do(f func() error) error {
	return onOwnThread(func() error {
		handle, err := netns.GetFromPath(string(n))
		if err != nil {
			return err
		}
		defer handle.Close()
		if err := netns.Set(handle); err != nil {
			return err
		}
		return f()
	})
}

func (n namespace) command(program string, args ...string) *exec.Cmd {
	return exec.Command("nsenter", append([]string{"--net=" + string(n), program}, args...)...)
}

func (n namespace) sysctl(key, value string) error {
	return n.do(func() error { return os.WriteFile("/proc/sys/"+strings.ReplaceAll(key, ".", "/"), []byte(value), 0) })
}

// A container is an idle one of either runtime, known by its process id.
type container string

var idle = []string{testhost.Busybox, "sleep", "3600"}

func yoqContainer(h *testhost.Host, name string, flags ...string) container {
	h.Yoq(slices.Concat([]string{"run", "-d", "--name", name}, flags, idle)...)
	return container(h.Yoq("inspect", "-f", "{{.State.Pid}}", name))
}

// container starts one that lasts until the end of the test.
func (p *podman) container(name string, flags ...string) container {
	p.t.Helper()
	p.do(slices.Concat([]string{"run", "-d", "--name", name}, flags, idle)...)
	p.t.Cleanup(func() { p.do("rm", "--force", "--time", "0", name) })
	return container(p.call("podman", "inspect", "-f", "{{.State.Pid}}", name))
}

func (c container) network() namespace { return namespace("/proc/" + c + "/ns/net") }

func (c container) nameServer(t *testing.T) string {
	t.Helper()
	conf, err := os.ReadFile("/proc/" + string(c) + "/root/etc/resolv.conf")
	check(t, err)
	first := regexp.MustCompile(`(?m)^nameserver (\S+)`).FindSubmatch(conf)
	if first == nil {
		t.Fatalf("no name server in the container's resolv.conf:\n%s", conf)
	}
	return string(first[1])
}

// resolve returns the address that c gets for each name.
func (c container) resolve(t *testing.T, names ...string) (addrs []netip.Addr, err error) {
	server := c.nameServer(t) + ":53"
	err = c.network().do(func() error {
		conn, err := dns.Dial("udp", server)
		if err != nil {
			return err
		}
		defer conn.Close()
		for _, name := range names {
			reply, _, err := new(dns.Client).ExchangeWithConn(new(dns.Msg).SetQuestion(dns.Fqdn(name), dns.TypeA), conn)
			if err != nil {
				return fmt.Errorf("resolve %s: %w", name, err)
			}
			if len(reply.Answer) != 1 {
				return fmt.Errorf("resolve %s: want one address, got\n%s", name, reply)
			}
			addr, err := netip.ParseAddr(dns.Field(reply.Answer[0], 1))
			if err != nil {
				return fmt.Errorf("resolve %s: %w", name, err)
			}
			addrs = append(addrs, addr)
		}
		return nil
	})
	return addrs, err
}

// virtualAddresses resolves services, and makes sure that none is reached directly.
func (c container) virtualAddresses(t *testing.T, services ...string) []netip.Addr {
	t.Helper()
	addrs, err := c.resolve(t, services...)
	check(t, err)
	for i, addr := range addrs {
		if !serviceRange.Contains(addr) {
			t.Fatalf("%s is %s, which is no virtual address", services[i], addr)
		}
	}
	return addrs
}

var serviceRange = netip.MustParsePrefix("10.43.0.0/16")
