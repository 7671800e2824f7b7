package e2e

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"yoq/test/testhost"
)

// startLoad has wrk make a new connection for each request. stop fails the test if any request did.
func startLoad(t *testing.T, command func(program string, args ...string) *exec.Cmd, script, url string) (stop func()) {
	var report bytes.Buffer
	wrk := command("wrk", "-t1", "-c4", "-d10m", "--timeout", "1m", "-H", "Connection: close", "-s", script, url)
	wrk.Stdout, wrk.Stderr = &report, &report
	check(t, wrk.Start())
	t.Cleanup(func() { _ = wrk.Process.Kill() })
	return func() {
		check(t, wrk.Process.Signal(os.Interrupt))
		check(t, wrk.Wait())
		t.Log(&report)
		if !regexp.MustCompile(`\d{3,} requests in`).Match(report.Bytes()) || regexp.MustCompile(`Socket errors|Non-2xx`).Match(report.Bytes()) {
			t.Errorf("requests to %s failed", url)
		}
	}
}

func TestRolloutsLoseNoRequest(t *testing.T) {
	strategies := []string{"rolling", "canary", "blue_green"}
	updates := len(strategies)
	if fullSize {
		updates = 10
	}
	testhost.AllModes(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		script := filepath.Join(h.Work, "pace.lua")
		check(t, os.WriteFile(script, fmt.Appendf(nil, "function delay() return %s end", cmp.Or(os.Getenv("YOQ_TEST_PACE_MS"), "40")), 0o644))
		var releases []string
		apply := func(version int, strategy string) {
			rollout := fmt.Sprintf("strategy = %q", strategy)
			writeManifest(t, h, webManifest("web", version, 2, 8080, rollout)+webManifest("lone", version, 1, 8081, rollout))
			releases = append(releases, strings.Fields(h.Yoq("up", "-d"))[2])
		}
		apply(0, "rolling")
		h.Yoq("run", "-d", "--name", "client", testhost.Busybox, "sleep", "600")
		inClient := func(program string, args ...string) *exec.Cmd {
			return exec.Command("nsenter", append([]string{"-n", "-t", h.Yoq("inspect", "-f", "{{.State.Pid}}", "client"), program}, args...)...)
		}
		service := regexp.MustCompile(`10\.43\.\S+`).FindString(h.Yoq("exec", "client", "nslookup", "-type=a", "web.app.yoq."))
		stops := []func(){
			startLoad(t, exec.Command, script, "http://127.0.0.1:8081/version"),
			startLoad(t, h.OutsideCommand, script, "http://"+testhost.HostAddr+":8080/version"),
			startLoad(t, inClient, script, "http://"+service+"/version"),
		}
		expect := func(version int) {
			t.Helper()
			if got := h.Output(h.Command("curl", "-fsS", "localhost:8080/version", "localhost:8081/version")); got != fmt.Sprintf("%d\n%[1]d", version) {
				t.Fatalf("got the versions %q, not %d", strings.Fields(got), version)
			}
		}
		for version := 1; version <= updates; version++ {
			apply(version, strategies[version%3])
			expect(version)
			// A rollback has the strategy of the release that it repeats.
			h.Yoq("rollback", "--app", "--release", releases[version-1])
			expect(version - 1)
		}
		for _, stop := range stops {
			stop()
		}
		h.Yoq("rm", "-f", "client")
		h.Yoq("down")
	})
}
