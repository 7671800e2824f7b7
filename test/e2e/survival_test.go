package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/internal/proc"
	"yoq/test/testhost"
)

func TestContainersOutliveAllOfYoq(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		b := startBystander(t, h)
		for _, lingering := range []bool{false, true} {
			// The kernel reaps a rootless bridge's namespace in its own time.
			var old *os.File
			if lingering && h.Rootless {
				var err error
				old, err = os.Open(fmt.Sprintf("/proc/%d/fd/14", h.Find("yoq-supervisor")[0].PID))
				check(t, err)
			}
			killOnHost(h, "yoq-")
			h.Yoq("ps")
			old.Close()
			h.CheckNoStrays()
			b.check()
			if got := h.Yoq("run", "--rm", testhost.Busybox, "wget", "-qO-", bystanderName, testhost.WebName); !strings.HasPrefix(got, "alive\nhello") {
				t.Errorf("a new container got %q", got)
			}
		}
		b.finish()
	})
}

// conversation is a foreground container that echoes lines.
type conversation struct {
	*exec.Cmd
	in  io.WriteCloser
	out *bufio.Reader
}

func converse(t *testing.T, h *testhost.Host, args ...string) conversation {
	t.Helper()
	cmd := h.Command("yoq", args...)
	in, err := cmd.StdinPipe()
	check(t, err)
	out, err := cmd.StdoutPipe()
	check(t, err)
	cmd.Stderr = t.Output()
	check(t, cmd.Start())
	return conversation{cmd, in, bufio.NewReader(out)}
}

func (c conversation) echo(t *testing.T, line string) {
	t.Helper()
	_, err := fmt.Fprintln(c.in, line)
	check(t, err)
	if got, err := c.out.ReadString('\n'); got != line+"\n" {
		t.Fatalf("sent %q, got %q, %v", line, got, err)
	}
}

func TestForegroundRunReplacesItsSupervisor(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		c := converse(t, h, "run", "--rm", "-i", testhost.Busybox, "cat")
		c.echo(t, "before")
		killOnHost(h, "yoq-supervisor")
		c.echo(t, "after")
		check(t, c.in.Close())
		// Only since Linux 6.15 can one learn how another's child ended.
		if status, err := testhost.ExitStatus(c.Wait()); err != nil || status != 0 && status != 255 {
			t.Errorf("exit status %d, %v", status, err)
		}
	})
}

func TestContainerOutlivesItsForegroundRun(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		c := converse(t, h, "run", "--rm", "-i", "--name", "left", testhost.Busybox, "sh", "-c", "head -n1; until [ -e /done ]; do sleep 0.05; done")
		c.echo(t, "started")
		check(t, c.Process.Kill())
		_ = c.Wait() // killed
		h.Yoq("exec", "-d", "left", "touch", "/done")
		// The harness sees that --rm is honoured with no further command.
	})
}

func TestTerminalOutlivesSupervisorAndKeeper(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		id := h.Yoq("run", "-dit", testhost.Busybox, "sh")
		for _, prefix := range []string{"yoq-supervisor", "yoq-keeper", "yoq-supervisor"} {
			killOnHost(h, prefix)
			h.Yoq("exec", id, "true")
		}
		terminal := h.StartInTerminal(h.Command("yoq", "attach", id), 24, 80)
		terminal.Type("echo $((6*7))\r")
		terminal.Expect(`42\r`)
		h.Yoq("rm", "-f", id)
		terminal.Wait()
	})
}

func TestRestartOutlivesItsWaiter(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		id := h.Yoq("run", "-d", "--restart", "on-failure", testhost.Busybox, "sh", "-c", "mkdir /failed && exit 1; exec sleep 600")
		h.Eventually(func() error {
			if h.Kill(unix.SIGKILL, "yoq-restart") == 0 && len(h.Find("sleep 600")) == 0 {
				return os.ErrNotExist
			}
			return nil
		})
		eventuallyPrints(t, h, "running 1", "yoq", "inspect", "-f", "{{.State.Status}} {{.RestartCount}}", id)
		h.Yoq("rm", "-f", id)
	})
}

func TestRunOutlivesTheKeeperOfItsPull(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		h.Yoq("ps")
		replaceKeeper := func() {
			killOnHost(h, "yoq-keeper")
			h.Yoq("run", "--rm", testhost.Debian, "true")
		}
		if status := pausedAt(t, h, "pull.name", replaceKeeper, "run", "-d", "--name", "late", testhost.Busybox, "sleep", "600"); status != 0 {
			t.Fatalf("exit status %d", status)
		}
		h.Yoq("exec", "late", "true")
		h.Yoq("rm", "-f", "late")
	})
}

// The child gives up long before a keeper that is slow to answer lets the link be made.
func TestSetUpFailureOutranksTheNetworks(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		h.Yoq("run", "--rm", testhost.Busybox, "true")
		keeper := h.Find("yoq-keeper")[0].PID
		check(t, unix.Kill(keeper, unix.SIGSTOP))
		childEnds := func() {
			h.Eventually(func() error {
				if slices.ContainsFunc(h.Processes(), func(p testhost.Process) bool { return p.Contained }) {
					return os.ErrExist
				}
				return nil
			})
			check(t, unix.Kill(keeper, unix.SIGCONT))
		}
		taken, err := net.Listen("tcp", ":8080") // so that the network fails as well
		check(t, err)
		defer taken.Close()
		if status := pausedAt(t, h, "run.confine", childEnds, "run", "-p", "8080:80", "--tmpfs", "/x:size=bad", testhost.Busybox); status != 122 {
			t.Errorf("exit status %d", status)
		}
	})
}

func TestReboot(t *testing.T) {
	for name, reboot := range map[string]func(*testing.T, *testhost.Host){
		"runtime directory in memory": func(_ *testing.T, h *testhost.Host) { h.Reboot() },
		"runtime directory on disk":   func(_ *testing.T, h *testhost.Host) { h.PowerOff() },
	} {
		t.Run(name, func(t *testing.T) {
			testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
				const count = "echo boot >>/boots; wc -l </boots; exec sleep 600"
				h.Yoq("run", "-d", "--name", "plain", "-p", "8080:80", testhost.Busybox, "sh", "-c", count)
				h.Yoq("run", "-d", "--name", "always", "--restart", "always", testhost.Busybox, "sh", "-c", count)
				h.Yoq("run", "-d", "--name", "passing", "--rm", testhost.Busybox, "sleep", "600")
				eventuallyPrints(t, h, "1", "yoq", "logs", "plain")
				eventuallyPrints(t, h, "1", "yoq", "logs", "always")

				reboot(t, h)
				h.CheckNoStrays()
				eventuallyPrints(t, h, "always running\nplain exited", "yoq", "ps", "-a", "--format", "{{.Names}} {{.State}}")
				if got := inspected(h, "plain", ".State.ExitCode"); got != "255" {
					t.Errorf("an exit that nobody saw has the status %s", got)
				}
				h.Yoq("start", "plain")
				eventuallyPrints(t, h, "1\n2", "yoq", "logs", "plain")
				eventuallyPrints(t, h, "1\n2", "yoq", "logs", "always")
				h.Yoq("rm", "-f", "plain", "always")
			})
		})
	}
}

// startWithPID has the kernel really give a PID out again.
func startWithPID(t *testing.T, h *testhost.Host, pid int) *exec.Cmd {
	t.Helper()
	var cmd *exec.Cmd
	h.Eventually(func() error {
		check(t, os.WriteFile("/proc/sys/kernel/ns_last_pid", []byte(strconv.Itoa(pid-1)), 0))
		cmd = h.Command("sleep", "600")
		check(t, cmd.Start())
		if cmd.Process.Pid == pid {
			return nil
		}
		check(t, cmd.Process.Kill())
		return fmt.Errorf("got PID %d, not %d: %w", cmd.Process.Pid, pid, cmd.Wait())
	})
	t.Cleanup(func() {
		check(t, cmd.Process.Kill())
		_ = cmd.Wait() // killed
	})
	return cmd
}

func TestReusedPIDIsNeverSignalled(t *testing.T) {
	for _, command := range []string{"stop", "kill", "rm -f", "restart"} {
		t.Run(command, func(t *testing.T) {
			testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
				id := h.Yoq("run", "-d", testhost.Busybox, "sleep", "601")
				pid, err := strconv.Atoi(inspected(h, id, ".State.Pid"))
				check(t, err)
				killOnHost(h, "yoq-supervisor")
				h.Kill(unix.SIGKILL, "sleep 601")
				innocent, err := proc.Identify(startWithPID(t, h, pid).Process.Pid)
				check(t, err)

				h.Try(h.Command("yoq", append(strings.Fields(command), id)...))
				h.Yoq("rm", "-f", id)
				if !innocent.Alive() {
					t.Error("the process that had the container's PID was killed")
				}
			})
		})
	}
}

func TestFullDisk(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		resize := h.SmallDisk(h.State(), 16<<20)
		noSpace := func(args ...string) {
			t.Helper()
			got := h.Try(h.Command("yoq", args...))
			if got.Status == 0 || !regexp.MustCompile(`\Ayoq: [^\n]*(no space|full)[^\n]*\n\z`).MatchString(got.Stderr) {
				t.Errorf("yoq %v on a full disk: %+v", args, got)
			}
		}
		h.Yoq("run", "-d", "--name", "talker", "--init", testhost.Busybox, "sh", "-c", "echo first; while sleep 0.01; do seq 2000; done")
		h.Yoq("run", "-d", "--name", "other", testhost.Busybox, "sleep", "600")
		noSpace("pull", "-q", testhost.Redis)
		h.CheckNoStrays()

		filler := filepath.Join(h.State(), "filler")
		if err := os.WriteFile(filler, make([]byte, 16<<20), 0o600); err == nil {
			t.Fatal("the disk did not fill up")
		}
		noSpace("run", "--rm", "-v", "/bin", testhost.Busybox, "true")
		h.Yoq("exec", "talker", "true")
		h.Yoq("stop", "talker")
		if log := h.Yoq("logs", "talker"); !strings.HasPrefix(log, "first\n") {
			t.Errorf("the log starts with %.20q", log)
		}
		h.Yoq("rm", "-f", "talker", "other")
		h.Yoq("prune")
		h.CheckNoStrays()

		resize(1 << 30)
		h.Yoq("run", "--rm", testhost.Redis, "redis-server", "--version")
	})
}
