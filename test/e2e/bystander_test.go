package e2e

import (
	"fmt"
	"testing"

	"yoq/test/testhost"
)

// A bystander is a container that has nothing to do with a crash, and must
// come through it with its process, name, port, output and files.
type bystander struct {
	t      *testing.T
	h      *testhost.Host
	pid    string
	checks int
}

const bystanderName = "bystander"

func startBystander(t *testing.T, h *testhost.Host) *bystander {
	t.Helper()
	h.Yoq("run", "-d", "--name", bystanderName, "-p", "8080:80", "-v", "kept:/www", testhost.Busybox,
		"sh", "-c", "echo alive >/www/index.html; exec httpd -f -h /www")
	return &bystander{t: t, h: h, pid: inspected(h, bystanderName, ".State.Pid")}
}

func inspected(h *testhost.Host, container, field string) string {
	return h.Yoq("inspect", "-f", "{{"+field+"}}", container)
}

// eventuallyPrints repeats a command until it succeeds with this output.
func eventuallyPrints(t *testing.T, h *testhost.Host, want, program string, args ...string) {
	t.Helper()
	h.Eventually(func() error {
		if got := h.Try(h.Command(program, args...)); got.Status != 0 || got.Stdout != want+"\n" {
			return fmt.Errorf("%s %v gave %+v, want %q", program, args, got, want)
		}
		return nil
	})
}

func (b *bystander) check() {
	b.t.Helper()
	if pid := inspected(b.h, bystanderName, ".State.Pid"); pid != b.pid {
		b.t.Fatalf("the bystander's PID went from %s to %s", b.pid, pid)
	}
	eventuallyPrints(b.t, b.h, "alive", "curl", "-sS", "127.0.0.1:8080")

	b.checks++
	line := fmt.Sprint("alive ", b.checks)
	b.h.Yoq("exec", bystanderName, "sh", "-c", "echo $(wget -qO- $(nslookup -type=a bystander. | sed -n 's/^Address: //p')) $0 >/proc/1/fd/1", fmt.Sprint(b.checks))
	eventuallyPrints(b.t, b.h, line, "yoq", "logs", "--tail", "1", bystanderName)
}

// finish also sees that no line of the log was lost on the way.
func (b *bystander) finish() {
	b.t.Helper()
	b.check()
	want := "alive 1"
	for i := 2; i <= b.checks; i++ {
		want += fmt.Sprint("\nalive ", i)
	}
	if got := b.h.Yoq("logs", bystanderName); got != want {
		b.t.Errorf("the bystander's log is\n%s\nwant\n%s", got, want)
	}
	b.h.Yoq("rm", "-f", bystanderName)
}
