package e2e

import (
	"fmt"
	"regexp"
	"strconv"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

type scriptCommand = func(ts *testscript.TestScript, negated bool, args []string)

func scriptCommands(h *testhost.Host) map[string]scriptCommand {
	return map[string]scriptCommand{
		"capture":    plain("capture NAME REGEXP", 2, capture),
		"example":    plain("example PAGE NUMBER [OLD NEW]...", 2, func(ts *testscript.TestScript, args []string) { runExample(h, ts, args) }),
		"eventually": eventually,
		"exits":      plain("exits STATUS PROGRAM [ARG...]", 2, exits),
		"kill-yoq": plain("kill-yoq", 0, func(*testscript.TestScript, []string) {
			h.Kill(unix.SIGKILL, "yoq-keeper")
			h.Kill(unix.SIGKILL, "yoq-supervisor")
			h.Kill(unix.SIGKILL, "yoq-monitor")
		}),
		"refused": plain("refused STATUS REGEXP PROGRAM [ARG...]", 3, refused),
		"stop-keeper": plain("stop-keeper", 0, func(*testscript.TestScript, []string) {
			h.StopKeeper()
		}),
	}
}

// plain makes a command that cannot be negated and needs some arguments.
func plain(usage string, minArgs int, run func(*testscript.TestScript, []string)) scriptCommand {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated || len(args) < minArgs {
			ts.Fatalf("usage: %s", usage)
		}
		run(ts, args)
	}
}

// capture sets a variable to the last group of a match in standard output.
func capture(ts *testscript.TestScript, args []string) {
	match := compile(ts, args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
	if match == nil {
		ts.Fatalf("no match for %#q in stdout", args[1])
	}
	ts.Setenv(args[0], match[len(match)-1])
}

// eventually repeats a program until it succeeds with output that matches or,
// negated, with output that does not.
func eventually(ts *testscript.TestScript, negated bool, args []string) {
	if len(args) < 2 {
		ts.Fatalf("usage: [!] eventually REGEXP PROGRAM [ARG...]")
	}
	pattern := compile(ts, args[0])
	ts.Check(testhost.Poll(func() error {
		if err := ts.Exec(args[1], args[2:]...); err != nil {
			return err
		}
		if matched := pattern.MatchString(ts.ReadFile("stdout")); matched == negated {
			return fmt.Errorf("stdout matches %#q: %t", args[0], matched)
		}
		return nil
	}))
}

// exits runs a program that must end with the given status.
func exits(ts *testscript.TestScript, args []string) {
	status, err := testhost.ExitStatus(ts.Exec(args[1], args[2:]...))
	ts.Check(err)
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// refused is exits for a yoq command that must say why it failed, and nothing else.
func refused(ts *testscript.TestScript, args []string) {
	exits(ts, append([]string{args[0]}, args[2:]...))
	ts.Check(checkRefusal(ts.ReadFile("stdout"), ts.ReadFile("stderr"), compile(ts, args[1])))
}

var errorLine = regexp.MustCompile(`\Ayoq: .+\n\z`)

func checkRefusal(stdout, stderr string, reason *regexp.Regexp) error {
	if stdout != "" || !errorLine.MatchString(stderr) || !reason.MatchString(stderr) {
		return fmt.Errorf("stdout is %q and stderr %q; want only one line on stderr, starting \"yoq: \" and matching %#q", stdout, stderr, reason)
	}
	return nil
}

// compile treats a pattern as testscript's stdout command does.
func compile(ts *testscript.TestScript, pattern string) *regexp.Regexp {
	compiled, err := regexp.Compile("(?m)" + pattern)
	ts.Check(err)
	return compiled
}
