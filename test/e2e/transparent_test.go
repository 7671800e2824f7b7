package e2e

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// noise returns bytes that do not compress, and are no valid text.
func noise(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

// startReading starts cmd, and returns a function that demands its next line.
func startReading(t *testing.T, cmd *exec.Cmd) (expectLine func(string)) {
	t.Helper()
	stdout, err := cmd.StdoutPipe()
	check(t, err)
	check(t, cmd.Start())
	lines := bufio.NewReader(stdout)
	return func(want string) {
		t.Helper()
		if got, err := lines.ReadString('\n'); got != want+"\n" {
			t.Fatalf("%s printed %q (%v), want %q", cmd.Args[1], got, err, want)
		}
	}
}

func TestSignalsReachTheProgram(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const script = `for s in HUP INT QUIT USR1 USR2 WINCH; do trap "echo SIG$s" $s; done; trap "exit 42" TERM
			sleep 600 & echo ready; while :; do wait; done`
		for _, args := range [][]string{
			{"run", "--rm", testhost.Busybox, "sh", "-c", script},
			{"run", "--rm", "--init", testhost.Busybox, "sh", "-c", script},
			{"start", "-a", h.Yoq("create", "--rm", testhost.Busybox, "sh", "-c", script)},
		} {
			cmd := h.Command("yoq", args...)
			expectLine := startReading(t, cmd)
			expectLine("ready")
			for _, signal := range []unix.Signal{unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGUSR1, unix.SIGUSR2} {
				check(t, cmd.Process.Signal(signal))
				expectLine(unix.SignalName(signal))
			}
			check(t, cmd.Process.Signal(unix.SIGTERM))
			if status, err := testhost.ExitStatus(cmd.Wait()); status != 42 {
				t.Errorf("%s: status %d (%v), want the program's 42", args[:3], status, err)
			}
		}
	})
}

func TestLargeStreamsArriveWhole(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		data := noise(16 << 20) // More than one log file holds.
		id := h.Yoq("run", "-d", testhost.Busybox, "sleep", "600")
		for _, args := range [][]string{{"run", "--rm", "-i", testhost.Busybox}, {"exec", "-i", id}} {
			cmd := h.Command("yoq", append(args, "tee", "/dev/stderr")...)
			cmd.Stdin = bytes.NewReader(data)
			if got := h.Try(cmd); got.Status != 0 || got.Stdout != string(data) || got.Stderr != string(data) {
				t.Errorf("%s: status %d, with %d and %d bytes, want the %d that went in", args[0], got.Status, len(got.Stdout), len(got.Stderr), len(data))
			}
		}
		h.Yoq("rm", "-f", id)
	})
}

// A pager reads on long after the program has ended.
func TestOutputWaitsForALateReader(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const size = 100_000 // More than our pipe holds, and less than it and the container's do.
		cmd := h.Command("yoq", "run", "--name", "box", testhost.Busybox, "sh", "-c", "echo ready; printf '%100000s\n' ''")
		expectLine := startReading(t, cmd)
		expectLine("ready")
		h.Yoq("wait", "box")
		expectLine(strings.Repeat(" ", size))
		check(t, cmd.Wait())
		h.Yoq("rm", "box")
	})
}

func TestClosedOutputEndsTheRun(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		got := h.Try(h.Command("bash", "-o", "pipefail", "-c", `yoq run -q --rm "$0" yes | head -n 1`, testhost.Busybox))
		if want := (testhost.Result{Status: 141, Stdout: "y\n"}); got != want {
			t.Errorf("got %#v, want %#v", got, want)
		}
	})
}

// Language servers and `rsync -e` wait for each answer before they write again.
func TestInputAndOutputInterleave(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		cmd := h.Command("yoq", "run", "--rm", "-i", testhost.Busybox, "sh", "-c", "cat; echo end")
		stdin, err := cmd.StdinPipe()
		check(t, err)
		expectLine := startReading(t, cmd)
		for _, line := range []string{"first", detachKeys, "last"} {
			_, err := stdin.Write([]byte(line + "\n"))
			check(t, err)
			expectLine(line)
		}
		check(t, stdin.Close())
		expectLine("end")
		check(t, cmd.Wait())
	})
}
