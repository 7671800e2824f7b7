package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"yoq/test/testhost"
)

var attachedProgram = regexp.MustCompile(`policy .*\bid (\d+)`)

func TestNewerProgramTakesOverWithNoConnectionLost(t *testing.T) {
	testhost.AllModes(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		// One connection runs through everything that the keeper has a hand in:
		// a relay, a virtual address, and the uplink out to this test.
		far, err := net.Listen("tcp", testhost.HostAddr+":7000")
		check(t, err)
		defer far.Close()
		h.Yoq("run", "-d", "--name", "back", "--network-alias", "hop", testhost.Busybox, "nc", "-ll", "-p", "80", "-e", "nc", testhost.HostAddr, "7000")
		h.Yoq("run", "-d", "--name", "front", "-p", "8080:80", testhost.Busybox, "nc", "-ll", "-p", "80", "-e", "nc", "hop", "80")
		for _, name := range []string{"back", "front"} {
			h.Yoq("exec", name, "sh", "-c", "until grep -q ':0050 .* 0A ' /proc/net/tcp*; do usleep 10000; done")
		}
		near, err := net.Dial("tcp", "127.0.0.1:8080")
		check(t, err)
		defer near.Close()
		check(t, far.(*net.TCPListener).SetDeadline(time.Now().Add(testhost.Patience)))
		end, err := far.Accept()
		check(t, err)
		defer end.Close()
		carries := func() {
			t.Helper()
			for _, way := range [][2]net.Conn{{near, end}, {end, near}} {
				check(t, way[1].SetDeadline(time.Now().Add(testhost.Patience)))
				_, err := io.WriteString(way[0], "ping")
				check(t, err)
				_, err = io.ReadFull(way[1], make([]byte, len("ping")))
				check(t, err)
			}
		}
		carries()
		h.Yoq("service", "drain", "back") // Only the old flow table can now lead there.

		keeper := func() string {
			pid, err := os.ReadFile(filepath.Join(h.Runtime, "keeper.pid"))
			check(t, err)
			return string(pid)
		}
		policy := func() string {
			if h.Rootless {
				return ""
			}
			ip := net.ParseIP(h.Yoq("inspect", "-f", "{{.NetworkSettings.IPAddress}}", "front")).To4()
			return attachedProgram.FindString(h.Output(h.Command("tc", "filter", "show", "dev", fmt.Sprintf("veth%x", []byte(ip)), "ingress")))
		}
		program, err := os.ReadFile(h.Command("yoq").Path)
		check(t, err)
		for i := range 2 {
			oldKeeper, oldPolicy := keeper(), policy()
			newer := filepath.Join(h.Work, fmt.Sprint("yoq", i))
			check(t, os.WriteFile(newer, program, 0o755))
			h.Output(h.Command(newer, "ps"))
			newKeeper := keeper()
			if newKeeper == oldKeeper || !h.Rootless && policy() == oldPolicy {
				t.Fatalf("keeper %s and program %q are still there", oldKeeper, oldPolicy)
			}
			carries()
			if got := h.Yoq("exec", "front", "wget", "-qO-", testhost.WebName); !strings.HasPrefix(got, "hello") || keeper() != newKeeper {
				t.Errorf("the older program got %q, and keeper %s in place of %s", got, keeper(), newKeeper)
			}
		}
		h.Yoq("rm", "-f", "front", "back")
	})
}
