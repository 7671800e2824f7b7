package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/net/ipv4"

	"yoq/internal/netns"
	"yoq/test/testhost"
)

// A box is an idle container, whose sockets the test opens.
type box struct {
	t       *testing.T
	h       *testhost.Host
	pid, ip string
}

func startBox(t *testing.T, h *testhost.Host, name string, flags ...string) box {
	h.Yoq(append(append([]string{"run", "-d", "--name", name}, flags...), testhost.Busybox, "sleep", "600")...)
	return findBox(t, h, name)
}

func findBox(t *testing.T, h *testhost.Host, name string) box {
	pid, ip, _ := strings.Cut(h.Yoq("inspect", "-f", "{{.State.Pid}} {{.NetworkSettings.IPAddress}}", name), " ")
	return box{t, h, pid, ip}
}

func (b box) enter(open func() error) {
	b.t.Helper()
	ns, err := os.Open("/proc/" + b.pid + "/ns/net")
	check(b.t, err)
	defer ns.Close()
	check(b.t, netns.Do(ns, open))
}

func (b box) shell(script string) string {
	return b.h.Output(exec.Command("nsenter", "-n", "-t", b.pid, "sh", "-ec", script))
}

func (b box) listen(port int) (socket net.PacketConn) {
	b.enter(func() (err error) {
		socket, err = net.ListenPacket("udp", fmt.Sprint(":", port))
		return err
	})
	b.t.Cleanup(func() { _ = socket.Close() })
	return socket
}

// answerOn replies on a UDP port with the name, and the datagram's size and source.
func (b box) answerOn(port int, name string) (stop func()) {
	socket := b.listen(port)
	go func() {
		for buffer := make([]byte, 1<<16); ; {
			n, from, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			_, _ = socket.WriteTo(fmt.Append(nil, name, " ", n, " ", from.(*net.UDPAddr).IP), from)
		}
	}()
	return func() { _ = socket.Close() }
}

func (b box) dial(network, addr string) (conn net.Conn) {
	b.t.Helper()
	b.enter(func() (err error) {
		conn, err = net.Dial(network, addr)
		return err
	})
	b.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (b box) lookUp(network, name string, kind uint16) *dns.Msg {
	b.t.Helper()
	reply, _, err := (&dns.Client{Timeout: testhost.Patience}).ExchangeWithConn(
		new(dns.Msg).SetQuestion(name, kind).SetEdns0(1232, false), &dns.Conn{Conn: b.dial(network, "10.42.0.1:53")})
	check(b.t, err)
	return reply
}

// ask sends a datagram, and returns the reply that comes within the time, if any.
func ask(conn net.Conn, size int, within time.Duration) string {
	_, _ = conn.Write(make([]byte, size))
	_ = conn.SetReadDeadline(time.Now().Add(within))
	reply := make([]byte, 100)
	n, _ := conn.Read(reply)
	return string(reply[:n])
}

func awaitReply(h *testhost.Host, conn net.Conn, size int, want string) (reply string) {
	h.Eventually(func() error {
		if reply = ask(conn, size, time.Second); reply == "" || !strings.HasPrefix(reply, want) {
			return fmt.Errorf("%s answers %q, not %q", conn.RemoteAddr(), reply, want)
		}
		return nil
	})
	return reply
}

func TestUDPFlowsAndNames(t *testing.T) {
	testhost.AllModes(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		client, old := startBox(t, h, "client"), startBox(t, h, "old", "--network-alias", "svc", "-p", "7000:7000/udp")
		stopOld := old.answerOn(7000, "old")
		service := client.lookUp("udp", "SvC.", dns.TypeA).Answer[0].(*dns.A).A.String() + ":7000"
		for _, network := range []string{"udp", "tcp"} {
			if reply := client.lookUp(network, "svc.", dns.TypeMX); reply.Rcode != dns.RcodeSuccess || len(reply.Answer) > 0 {
				t.Errorf("another type over %s: %v", network, reply)
			}
			for _, name := range []string{"host.yoq.internal.", "host.docker.internal.", testhost.WebName + "."} {
				if reply := client.lookUp(network, name, dns.TypeA); len(reply.Answer) != 1 {
					t.Errorf("%s over %s: %v", name, network, reply)
				}
			}
		}

		flow := client.dial("udp", service)
		awaitReply(h, flow, 4000, "old 4000 "+client.ip)
		awaitReply(h, old.dial("udp", service), 1, "old")
		awaitReply(h, old.dial("udp", "10.42.0.1:7000"), 1, "old")
		published, err := net.Dial("udp", "127.0.0.1:7000")
		check(t, err)
		defer published.Close()
		awaitReply(h, published, 1, "old")
		if !h.Rootless {
			if got := h.Output(h.OutsideCommand("bash", "-c", "exec 3<>/dev/udp/"+testhost.HostAddr+"/7000; echo >&3; dd status=none count=1 <&3")); got != "old 1 "+testhost.GatewayAddr {
				t.Errorf("from outside: %q", got)
			}
		}

		startBox(t, h, "new", "--network-alias", "svc").answerOn(7000, "new")
		h.Yoq("service", "drain", "old")
		for range 5 {
			if kept, fresh := ask(flow, 1, testhost.Patience), ask(client.dial("udp", service), 1, testhost.Patience); !strings.HasPrefix(kept, "old") || !strings.HasPrefix(fresh, "new") {
				t.Fatalf("while draining, the old flow got %q and a new one %q", kept, fresh)
			}
		}
		stopOld()
		h.Yoq("rm", "-f", "old")
		awaitReply(h, flow, 1, "new")
		startBox(t, h, "again", "-p", "7000:7000/udp").answerOn(7000, "again")
		awaitReply(h, published, 1, "again")
		h.Yoq("rm", "-f", "client", "new", "again")
	})
}

func TestNoWayRoundARule(t *testing.T) {
	testhost.AllModes(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		server, friend, foe := startBox(t, h, "server"), startBox(t, h, "friend"), startBox(t, h, "foe")
		socket := server.listen(7000)
		// What the foe sends comes before the friend's datagram, or not at all.
		expectOnlyFriend := func(attempt, script string) {
			t.Helper()
			foe.shell(script)
			_, err := friend.dial("udp", server.ip+":7000").Write([]byte("friend"))
			check(t, err)
			check(t, socket.SetReadDeadline(time.Now().Add(testhost.Patience)))
			got := make([]byte, 100)
			if n, from, err := socket.ReadFrom(got); string(got[:n]) != "friend" {
				t.Errorf("%s: %v sent %q, %v", attempt, from, got[:n], err)
			}
		}
		send := func(to string) string { return `; bash -c 'printf %4000s >/dev/udp/` + to + `/7000' || true` }
		mac := strings.Fields(server.shell("ip -br link show eth0"))[2]
		own := strings.Fields(foe.shell("ip -br link show eth0"))[2]
		neighbour := "ip neigh replace " + server.ip + " lladdr " + mac + " dev eth0"

		expectOnlyFriend("another's MAC", "ip link set eth0 address 02:00:00:00:00:99; "+neighbour+send(server.ip)+"; ip link set eth0 address "+own)
		expectOnlyFriend("another's IP", "ip addr add "+friend.ip+"/32 dev lo; ip route add "+server.ip+" dev eth0 src "+friend.ip+"; "+neighbour+send(server.ip)+"; ip route del "+server.ip)
		h.Yoq("policy", "deny", "foe", "server")
		expectOnlyFriend("fragments", neighbour+send(server.ip))
		const ipv6 = "echo 0 >/proc/sys/net/ipv6/conf/eth0/disable_ipv6; ip addr add fd00::%d/64 dev eth0 nodad"
		server.shell(fmt.Sprintf(ipv6, 1))
		expectOnlyFriend("IPv6", fmt.Sprintf(ipv6, 2)+"; ip neigh add fd00::1 lladdr "+mac+" dev eth0"+send("fd00::1"))
		eventuallyMatches(h, `policy +[1-9].*\n.*protocol +[1-9].*\n.*spoofed +[1-9]`, "yoq", "metrics", "--drops", "foe")
		h.Yoq("rm", "-f", "server", "friend", "foe")
	})
}

func TestCollectiveTrafficIsMarked(t *testing.T) {
	test := func(t *testing.T, h *testhost.Host) {
		server := startBox(t, h, "server")
		var raw *ipv4.RawConn
		server.enter(func() error {
			socket, err := net.ListenPacket("ip4:udp", server.ip)
			if err == nil {
				raw, err = ipv4.NewRawConn(socket)
			}
			return err
		})
		defer raw.Close()
		const af42 = 36
		writeManifest(t, h, "[training.fit]\nIMAGE\ncommand = [\"sleep\", \"600\"]\nstop_signal = \"KILL\"\nranks = 1")
		h.Yoq("train", "start", "fit")
		for sender, want := range map[box]int{startBox(t, h, "plain"): 0, startBox(t, h, "marked", "--collective"): af42, findBox(t, h, "app-fit-rank-0"): af42} {
			ask(sender.dial("udp", server.ip+":29500"), 1, 0)
			check(t, raw.SetReadDeadline(time.Now().Add(testhost.Patience)))
			header, _, _, err := raw.ReadFrom(make([]byte, 100))
			if check(t, err); header.TOS>>2 != want {
				t.Errorf("got the DSCP %d, not %d", header.TOS>>2, want)
			}
		}
		h.Yoq("rm", "-f", "server", "plain", "marked")
		h.Yoq("down")
	}
	t.Parallel()
	t.Run("root", func(t *testing.T) { testhost.Run(t, testhost.Config{}, test) })
	t.Run("loader", func(t *testing.T) { testhost.Run(t, testhost.Config{Rootless: true, Loader: true}, test) })
}
