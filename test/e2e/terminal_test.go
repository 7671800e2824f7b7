package e2e

import (
	"strings"
	"testing"

	"yoq/test/testhost"
)

const (
	prompt     = `/ # `
	detachKeys = "\x10\x11"
)

func inTerminal(h *testhost.Host, args ...string) *testhost.Terminal {
	return h.StartInTerminal(h.Command("yoq", args...), 31, 113)
}

func expectEnd(t *testing.T, term *testhost.Terminal, status int) (screen string) {
	t.Helper()
	result := term.Wait()
	if result.Status != status {
		t.Errorf("status %d, want %d; the terminal shows %q", result.Status, status, result.Stdout)
	}
	return result.Stdout
}

// withRunAndExec calls test with the arguments that precede a command, once for
// each way to give that command a terminal.
func withRunAndExec(t *testing.T, test func(t *testing.T, h *testhost.Host, args ...string)) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		id := h.Yoq("run", "-d", testhost.Busybox, "sleep", "600")
		test(t, h, "run", "--rm", "-it", testhost.Busybox)
		test(t, h, "exec", "-it", id)
		h.Yoq("rm", "-f", id)
	})
}

func TestTerminalHasItsSizeFromTheStart(t *testing.T) {
	withRunAndExec(t, func(t *testing.T, h *testhost.Host, args ...string) {
		if screen := expectEnd(t, inTerminal(h, append(args, "stty", "size")...), 0); screen != "31 113\r\n" {
			t.Errorf("%s: the terminal shows %q", args[0], screen)
		}
	})
}

func TestTerminalFollowsTheWindow(t *testing.T) {
	withRunAndExec(t, func(t *testing.T, h *testhost.Host, args ...string) {
		term := inTerminal(h, append(args, "sh", "-c", `trap "stty size; exit" WINCH; echo $TERM; sleep 600 & wait`)...)
		term.Expect("xterm")
		term.Resize(50, 132)
		term.Expect("50 132")
		term.Wait()
	})
}

func TestTerminalPassesEveryKey(t *testing.T) {
	withRunAndExec(t, func(t *testing.T, h *testhost.Host, args ...string) {
		term := inTerminal(h, append(args, "sh", "-c", "stty raw -echo; echo ready; head -c 8 | od -An -tx1")...)
		term.Expect("ready\n")
		// A cooked terminal would act on these. Ctrl-P is held back only until the next key.
		term.Type("\x03\x04\x1a\x13\r\x10a\xff")
		if screen := expectEnd(t, term, 0); screen != "ready\n 03 04 1a 13 0d 10 61 ff\n" {
			t.Errorf("%s: the terminal shows %q", args[0], screen)
		}
	})
}

func TestTerminalGivesAShellJobControl(t *testing.T) {
	withRunAndExec(t, func(t *testing.T, h *testhost.Host, args ...string) {
		term := inTerminal(h, append(args, "sh")...)
		term.Expect(prompt)
		term.Type("sh -c 'echo $((6*7)); exec sleep 600'\r")
		term.Expect("42")
		term.Type("\x03")
		term.Expect(prompt)
		term.Type("echo status $?; exit 3\r")
		term.Expect("status 130")
		if screen := expectEnd(t, term, 3); strings.Contains(screen, "job control") {
			t.Errorf("%s: the terminal shows %q", args[0], screen)
		}
	})
}

func TestTerminalIsRestored(t *testing.T) {
	withRunAndExec(t, func(t *testing.T, h *testhost.Host, args ...string) {
		const script = `before=$(stty -g); yoq "$@" stty raw; yoq "$@" nonesuch; test "$(stty -g)" = "$before"`
		expectEnd(t, h.StartInTerminal(h.Command("sh", append([]string{"-c", script, "sh"}, args...)...), 24, 80), 0)
	})
}

func TestTerminalDetachesAndAttaches(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		term := inTerminal(h, "run", "-it", "--name", "box", testhost.Busybox, "sh")
		term.Expect(prompt)
		term.Type("kept=$((6*7)); echo $kept\r")
		term.Expect("42")
		term.Type(detachKeys)
		expectEnd(t, term, 0)

		// It is the same shell, in the new window's size.
		term = h.StartInTerminal(h.Command("yoq", "attach", "box"), 40, 90)
		term.Type("echo $kept $(stty size)\n")
		term.Expect("42 40 90")
		term.Type("exit 5\r")
		expectEnd(t, term, 5)
		if logs := h.Yoq("logs", "box"); !strings.Contains(logs, "42 40 90") {
			t.Errorf("the log lacks what the terminal showed: %q", logs)
		}

		term = inTerminal(h, "start", "-ai", "box")
		term.Expect(prompt)
		term.Type("stty size\r")
		term.Expect("31 113")
		term.Expect(prompt)
		term.Type("\x04")
		expectEnd(t, term, 0)
		h.Yoq("rm", "box")
	})
}

func TestThirdInterruptKills(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		term := inTerminal(h, "run", "--rm", testhost.Busybox, "sh", "-c", `trap "echo caught" INT; sleep 600 & echo ready; while :; do wait; done`)
		term.Expect("ready")
		for range 2 {
			term.Type("\x03")
			term.Expect("caught")
		}
		term.Type("\x03")
		expectEnd(t, term, 137)
	})
}

func TestInterruptEndsAnObserverAndSparesTheContainer(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		h.Yoq("run", "-d", "--init", "--name", "box", testhost.Busybox, "sh", "-c", "hostname; exec sleep 600")
		for _, args := range [][]string{{"logs", "-f", "box"}, {"stats"}} {
			term := inTerminal(h, args...)
			term.Expect("box")
			term.Type("\x03")
			expectEnd(t, term, 130)
		}
		expectYoq(t, h, "running", "inspect", "-f", "{{.State.Status}}", "box")
		h.Yoq("rm", "-f", "box")
	})
}
