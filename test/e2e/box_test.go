package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

func expectInBox(t *testing.T, h *testhost.Host, pattern, script string, flags ...string) {
	t.Helper()
	got := h.Try(h.Command("yoq", append(append([]string{"box"}, flags...), "--", "sh", "-c", script)...))
	if !regexp.MustCompile(pattern).MatchString(got.Stdout) {
		t.Errorf("with %q, %q gave %+v, not %q", flags, script, got, pattern)
	}
}

func TestBoxWalls(t *testing.T) {
	testhost.AllModes(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		listener, err := net.Listen("tcp", ":80")
		check(t, err)
		defer listener.Close()
		go func() { _ = http.Serve(listener, http.RedirectHandler("", http.StatusOK)) }()
		h.Yoq("run", "-d", "--name", "db", "--network-alias", "svc", "-p", "8080:80", "--stop-signal", "KILL", testhost.Busybox, "httpd", "-f")
		h.Setenv("YOQ_BOX_IMAGE", testhost.Busybox)
		// Those that are open are waited for, and the others tried together.
		reaches := func(open, closed []string, flags ...string) {
			t.Helper()
			expectInBox(t, h, `^done\n$`, fmt.Sprintf(`
				for to in %s; do nc -w 20 $to 80 </dev/null || echo $to is closed; done
				for to in %s; do (nc -w 1 ${to%%:*} $(echo $to:80 | cut -d: -f2) </dev/null && echo $to is open) & done; wait; echo done`,
				strings.Join(open, " "), strings.Join(closed, " ")), flags...)
		}
		web, host := []string{testhost.WebName, testhost.WebAddr}, []string{"host.yoq.internal", testhost.HostAddr}
		db := []string{"db", "svc", h.Yoq("inspect", "-f", "{{.NetworkSettings.IPAddress}}", "db")}
		near := append(append([]string{"10.42.0.1", "10.42.0.1:8080", testhost.HostAddr + ":8080"}, host...), db...)

		reaches(web, near, "--publish", "9000:80")
		reaches(append(host, db...), web, "--allow", "host.yoq.internal,db,other.test")
		if status := h.Yoq("box", "status"); !strings.Contains(status, testhost.WebName+" (") || !strings.Contains(status, testhost.WebAddr+":80 (") {
			t.Errorf("the status does not say what was blocked:\n%s", status)
		}
		h.Yoq("box", "--allow", testhost.WebName, "--", "true")
		h.Yoq("box", "stop") // The list lasts.
		reaches(web, near)
		reaches(web, near, "--allow", "0.0.0.0/0")

		h.Yoq("box", "--", "httpd", "-h", "/etc")
		eventuallyMatches(h, "^cwd-", "curl", "-sS", "127.0.0.1:9000/hostname")
		if got := h.Try(h.Command("curl", "-sS", testhost.HostAddr+":9000/hostname")); got.Status == 0 {
			t.Error("the port is open beyond loopback")
		}
		h.Yoq("box", "rm")
		h.Yoq("rm", "-f", "db")
	})
}

func TestBoxIsMadeAndProvisionedOnce(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		h.Setenv("YOQ_BOX_IMAGE", testhost.Debian)
		writeContext(t, h, "Yolofile", "echo $HOSTNAME >>runs")
		var racers []*exec.Cmd
		for i := range 3 {
			racers = append(racers, h.Command("yoq", "box", "--", "test", "-s", "runs"))
			check(t, racers[i].Start())
		}
		for _, racer := range racers {
			check(t, racer.Wait())
		}
		expectInBox(t, h, `^cwd-\w{10}\n$`, "cat runs")

		t.Log("Ctrl-C ends a script and its children, and it is not done")
		writeContext(t, h, "Yolofile", "sleep 600; true")
		cmd := h.Command("yoq", "box", "--", "true")
		check(t, cmd.Start())
		eventuallyMatches(h, "sleep 600\n", "yoq", "top", h.Yoq("box", "id"))
		check(t, cmd.Process.Signal(unix.SIGINT))
		if cmd.Wait() == nil || strings.Contains(h.Yoq("box", "status"), "Provisioned") {
			t.Error("an interrupted script counts as done")
		}
		h.Eventually(func() error { return gone(h, "sleep 600") })

		t.Log("Ctrl-C does not kill an export, which has a box to thaw and a file to remove")
		export := h.Command("yoq", "box", "export")
		archive, err := export.StdoutPipe()
		check(t, err)
		check(t, export.Start())
		_, err = archive.Read(make([]byte, 1))
		check(t, err)
		check(t, export.Process.Signal(unix.SIGINT))
		_, err = io.Copy(io.Discard, archive)
		check(t, err)
		if err := export.Wait(); export.ProcessState.ExitCode() != 0 && export.ProcessState.ExitCode() != 1 {
			t.Errorf("the export ended with %v", err)
		}
		h.Yoq("box", "rm")
	})
}

func TestBoxOnItsOwnRuntime(t *testing.T) {
	testhost.Both(t, testhost.Config{Delegated: true}, func(t *testing.T, h *testhost.Host) { testBackend(t, h, "yoq", true) })
}

// runc makes cgroups wherever it may, so outside the VM it may nowhere.
func TestBoxOnRunc(t *testing.T) {
	testhost.Run(t, testhost.Config{Rootless: true}, func(t *testing.T, h *testhost.Host) { testBackend(t, h, "runc", false) })
}

func testBackend(t *testing.T, h *testhost.Host, backend string, limited bool) {
	front := "---\nimage: " + testhost.Debian + "\nbackend: " + backend
	if limited {
		front += "\nmemory: 64\ncpus: 1"
	}
	writeContext(t, h, "Yolofile", front+"\n---\necho once >>/kept; touch made")
	expectInBox(t, h, `^once\n`, "cat /kept; sleep 600 >/dev/null 2>&1 &", "--allow", "other.test")
	if info, err := os.Stat(filepath.Join(h.Work, "made")); err != nil || h.Output(h.Command("stat", "-c", "%u", info.Name())) != fmt.Sprint(h.UID()) {
		t.Errorf("the file is not the user's: %v", err)
	}
	first := map[bool]string{true: "yoq-init", false: "sh"}[backend == "yoq"]
	expectInBox(t, h, "^"+first+`\nCapEff:\s00000000a80425fb\nNoNewPrivs:\s1\nSeccomp:\s2\n$`, "cat /proc/1/comm; grep -E '^(CapEff|NoNewPrivs|Seccomp):' /proc/self/status")
	expectInBox(t, h, "^closed\n$", "curl -s -m 0.3 "+testhost.WebAddr+" || echo closed")
	expectInBox(t, h, `^hello`, "curl -sS "+testhost.WebName, "--allow", testhost.WebName)
	if limited {
		expectInBox(t, h, "^137\n$", "head -c 200m /dev/zero | tail >/dev/null; echo $?")
	}
	piped := h.Command("yoq", "box", "--", "sh", "-c", "cat; echo apart >&2; exit 7")
	piped.Stdin = strings.NewReader("given")
	if got := h.Try(piped); got != (testhost.Result{Status: 7, Stdout: "given", Stderr: "apart\n"}) {
		t.Errorf("got %+v", got)
	}

	shell := h.StartInTerminal(h.Command("yoq", "box"), 30, 100)
	shell.Type("echo $(stty size) ${BASH+in bash}; exit 3\n")
	if shell.Expect("30 100 in bash"); shell.Wait().Status != 3 {
		t.Error("the shell's status was lost")
	}

	if got := h.Try(h.Command("yoq", "exec", h.Yoq("box", "id"), "true")); (got.Status == 0) != (backend == "yoq") {
		t.Errorf("exec gave %+v", got)
	}
	if got := h.Try(h.Command("yoq", "box", "--backend", "runsc", "--", "true")); !strings.Contains(got.Stderr, "made with another --backend") {
		t.Errorf("another backend gave %+v", got)
	}
	check(t, os.Remove(filepath.Join(h.Work, "Yolofile"))) // The backend sticks.
	for _, end := range [][]string{{"box", "stop"}, {"kill", h.Yoq("box", "id")}} {
		h.Yoq(end...)
		h.Eventually(func() error { return gone(h, "sleep 600") })
		expectInBox(t, h, "^once\n"+first+"\n$", "cat /kept /proc/1/comm; sleep 600 >/dev/null 2>&1 &")
	}
	if limited { // The runtime's cgroups go even so.
		h.Yoq("pause", h.Yoq("box", "id"))
	}
	h.Yoq("box", "rm")
	expectInBox(t, h, "^"+first+"\n$", "cat /proc/1/comm", "--backend", backend, "--image", testhost.Debian)
	h.Yoq("box", "rm")
	if got := h.Try(h.Command("yoq", "box", "--backend", "absent", "--", "true")); !strings.Contains(got.Stderr, "install it") {
		t.Errorf("a missing backend gave %+v", got)
	}
}
