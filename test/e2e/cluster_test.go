package e2e

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

func TestClusterRunsTheExampleThroughAnUpgrade(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		const greeting, control = "Xq7-most-secret-greeting", "seen-in-the-clear"
		hidden := []string{joinToken, clusterToken, greeting, base64.StdEncoding.EncodeToString([]byte(greeting))[:28], "INCR visits", "counter-api"}
		stopCapture := startSearch(t, append(hidden, control)...)
		r := startCluster(t, h, 3, 3)
		h.Output(exec.Command("cp", "-r", filepath.Join(h.Checkout, "examples/counter")+"/.", h.Work))
		h.Output(exec.Command("chmod", "-R", "a+rX", h.Work))
		check(t, os.WriteFile(filepath.Join(h.Work, "greeting.txt"), []byte(greeting), 0o644))
		original, err := os.ReadFile(filepath.Join(h.Work, "manifest.toml"))
		check(t, err)
		manifest := strings.ReplaceAll(string(original), `image = "`, `image = "`+testhost.RegistryAddr+"/")
		writeContext(t, h, "manifest.toml", manifest)

		r.yoq("up")
		if api := r.holders("counter-api-"); len(api) != 2 {
			t.Errorf("the replicas are on %d nodes", len(api))
		}
		for _, m := range slices.Concat(r.servers, r.agents) {
			r.awaitAnswer("http://"+m.Addr+":8080/health", "", "^ok$")
		}
		// Asked on a node's own loopback, the answer crosses the links only inside WireGuard.
		proxy, _ := r.holder("counter-proxy-")
		for _, replica := range []string{"1", "2"} {
			h.Eventually(func() error {
				if got := proxy.Try(proxy.Command("curl", "-sS", "localhost:8080")); !regexp.MustCompile(greeting + `, visitor \d+, from counter-api-` + replica).MatchString(got.Stdout) {
					return fmt.Errorf("got %+v", got)
				}
				return nil
			})
		}
		r.awaitAnswer("http://"+proxy.Addr+":8080/health", control, "^ok$")
		frames, seen := stopCapture()
		for _, text := range hidden {
			if seen[text] > 0 || seen[control] == 0 {
				t.Errorf("%d frames had %q %d times, and the control %d times", frames, text, seen[text], seen[control])
			}
		}

		script := filepath.Join(h.Work, "pace.lua")
		check(t, os.WriteFile(script, fmt.Appendf(nil, "function delay() return %s end", cmp.Or(os.Getenv("YOQ_TEST_PACE_MS"), "150")), 0o644))
		stops := []func(){
			startLoad(t, exec.Command, script, "http://"+r.servers[0].Addr+":8080/"),
			startLoad(t, exec.Command, script, "http://"+r.agents[2].Addr+":8080/"),
		}
		version := func() string {
			a, id := r.holder("counter-api-")
			return strings.TrimSpace(a.Try(a.Command("yoq", "exec", id, "printenv", "VERSION")).Stdout)
		}
		writeContext(t, h, "manifest.toml", regexp.MustCompile(`\[service\.(api|proxy)\]`).ReplaceAllString(manifest, "$0\nenv = [\"VERSION=2\"]"))
		if r.yoq("up"); version() != "2" {
			t.Error("the update did not arrive")
		}
		if r.yoq("rollback", "--app"); version() != "" {
			t.Error("the rollback did not arrive")
		}

		r.await(`(?s)PASS +version-skew.*PASS +clock-skew.*PASS +bpf-headroom`, "upgrade", "preflight")
		restart := func(m *member) {
			m.stop(unix.SIGTERM)
			m.start()
			r.awaitWell(6)
		}
		redis, before := r.holder("counter-redis-")
		for _, a := range r.agents {
			if a == redis {
				r.refused(`counter-redis-1: it cannot move: volume counter_data is on node \w+, which is draining`, "drain", "--wait", a.Name)
			} else {
				r.yoq("drain", "--wait", a.Name)
				if left := a.running(); len(left) > 0 {
					t.Errorf("%s still runs %q", a.Name, left)
				}
			}
			restart(a)
			r.yoq("drain", "--undo", a.Name)
		}
		leader := r.leader()
		for _, s := range r.servers {
			if s != leader {
				restart(s)
			}
		}
		r.yoq("cluster", "step-down")
		if r.leader() == leader {
			t.Error("the leader did not step down")
		}
		restart(leader)
		r.await(`(?s)api +running +healthy +2/2.*proxy +running.*redis +running`, "status")
		for _, stop := range stops {
			stop()
		}
		if now, id := r.holder("counter-redis-"); now != redis || id != before {
			t.Error("the database did not stay with its data")
		}

		r.await(`(?s)rollback to \w+ +completed.*apply +completed.*apply +completed`, "history", "--app")
		r.await(`api.counter.yoq +redis.counter.yoq +6379`, "metrics", "--pairs")
		r.await("the counter is there", "run-worker", "migrate")
		r.await(`api-\d \|.*"GET / HTTP/1.\d" 200`, "logs", "api")
		r.yoq("down", "--volumes")
		for _, a := range r.agents {
			eventuallyEmpty(h, a, "ps", "-a", "-q")
			eventuallyEmpty(h, a, "volume", "ls", "-q")
			eventuallyEmpty(h, a, "secret", "list")
		}
	})
}

func eventuallyEmpty(h *testhost.Host, m *member, args ...string) {
	m.t.Helper()
	h.Eventually(func() error {
		if left := m.Yoq(args...); left != "" {
			return fmt.Errorf("on %s, %q lists %q", m.Name, args, left)
		}
		return nil
	})
}
