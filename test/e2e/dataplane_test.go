//go:build full

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/miekg/dns"
	"github.com/vishvananda/netlink"

	"yoq/network"
	"yoq/test/testhost"
)

func TestLongFullTable(t *testing.T) {
	testhost.AllModes(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var aliases []string
		for i := range network.MaxServices {
			aliases = append(aliases, fmt.Sprint("--network-alias=s", i))
		}
		many := startBox(t, h, "many", aliases...)
		refused := h.Try(h.Command("yoq", "run", "--rm", "--network-alias", "extra", testhost.Busybox, "true"))
		wantMatch(t, refused.Stderr, `^yoq: .*services is full at 16384; stop some`)
		if reply := many.lookUp("udp", "s0.", dns.TypeA); len(reply.Answer) != 1 {
			t.Errorf("after the refusal: %v", reply)
		}
		h.Yoq("rm", "-f", "many")
		h.Yoq("run", "--rm", "--network-alias", "extra", testhost.Busybox, "true")
	})
}

func TestLongAnotherXDPProgramStays(t *testing.T) {
	testhost.Run(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const pass = 2
		theirs, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, pass), asm.Return()}})
		check(t, err)
		defer theirs.Close()
		uplink := func() netlink.Link {
			link, err := netlink.LinkByName("uplink")
			check(t, err)
			return link
		}
		check(t, netlink.LinkSetXdpFd(uplink(), theirs.FD()))
		id := uplink().Attrs().Xdp.ProgId

		h.Yoq("run", "-d", "--name", "web", "-p", "8080:80", testhost.Busybox, "httpd", "-f", "-h", "/etc")
		wantMatch(t, h.Output(h.OutsideCommand("curl", "-sS", "--retry", "5", "--retry-connrefused", testhost.HostAddr+":8080/passwd")), `^root:`)
		wantMatch(t, h.Try(h.Command("yoq", "doctor")).Stdout, `another XDP program`)
		h.Yoq("rm", "-f", "web")
		h.StopKeeper()
		if now := uplink().Attrs().Xdp.ProgId; now != id {
			t.Errorf("the uplink had program %d, and has %d", id, now)
		}
	})
}

// A login has directories, and so a keeper, of its own.
type login struct {
	h    *testhost.Host
	uid  uint32
	home string
}

func newLogin(t *testing.T, h *testhost.Host, uid uint32) login {
	home, err := os.MkdirTemp(h.Home, "login")
	check(t, err)
	check(t, os.Chown(home, int(uid), int(uid)))
	return login{h, uid, home}
}

func (l login) command(args ...string) *exec.Cmd {
	cmd := l.h.Command("yoq", args...)
	cmd.Dir = "/"
	cmd.Env = append(cmd.Env, "HOME="+l.home, "YOQ_HOME="+filepath.Join(l.home, "state"), "XDG_RUNTIME_DIR="+l.home)
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: l.uid, Gid: l.uid}
	return cmd
}

func (l login) yoq(args ...string) string { return l.h.Output(l.command(args...)) }

func TestLongLoaderKeepsUsersApart(t *testing.T) {
	testhost.Run(t, testhost.Config{Rootless: true, Loader: true, Offline: true}, func(t *testing.T, h *testhost.Host) {
		const otherID, quota = testhost.UserID + 1, 8
		h.Output(exec.Command("sh", "-ec", fmt.Sprintf("echo other:x:%d:%[1]d::/:/bin/sh >>/etc/passwd; chmod a+x %s", otherID, h.Home)))
		var logins []login
		start := func(uid uint32, mode string) login {
			l := newLogin(t, h, uid)
			l.yoq("run", "-d", "--name", "idle", testhost.Busybox, "sleep", "600")
			wantMatch(t, h.Try(l.command("doctor")).Stdout, `dataplane +.*`+mode)
			logins = append(logins, l)
			return l
		}
		for range quota {
			start(testhost.UserID, "loader")
		}
		start(testhost.UserID, "quota")
		mine, theirs := logins[0], start(otherID, "loader")

		// Both containers have the same address, in their own maps.
		mine.yoq("metrics", "--storage")
		theirs.yoq("metrics", "--storage")
		theirs.yoq("exec", "idle", "dd", "if=/dev/zero", "of=/file", "bs=1M", "count=3", "oflag=direct")
		theirs.yoq("exec", "idle", "ping", "-c1", "10.42.0.1")
		wantMatch(t, theirs.yoq("metrics", "--storage", "--json"), `"write_bytes": ?3[12]\d{5},`)
		wantMatch(t, theirs.yoq("metrics", "--json"), `"packets": ?[1-9]`)
		if got := mine.yoq("metrics", "--storage", "--json"); strings.Count(got, "write_bytes") != 1 || !regexp.MustCompile(`"write_bytes": ?0,`).MatchString(got) {
			t.Errorf("the other user's writes show: %s", got)
		}
		wantMatch(t, mine.yoq("metrics", "--json"), `"packets": ?0,`)

		for _, l := range logins {
			l.yoq("rm", "-f", "idle")
		}
		h.Kill(syscall.SIGTERM, "yoq-keeper")
	})
}
