package e2e

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/internal/crash"
	"yoq/test/testhost"
)

// webManifest has a service that serves its version at /version.
func webManifest(name string, version, replicas, port int, rollout string) string {
	return fmt.Sprintf(`
		[service.%s]
		IMAGE
		command = ["sh", "-c", "echo %d > /tmp/version; exec httpd -f -h /tmp"]
		replicas = %d
		ports = ["%d:80"]
		health_check = { type = "http", port = 80, path = "/version" }
		rollout = { %s }
	`, name, version, replicas, port, rollout)
}

func expectContainers(t *testing.T, h *testhost.Host, want ...string) {
	t.Helper()
	if got := slices.Sorted(strings.FieldsSeq(h.Yoq("ps", "--format", "{{.Names}}"))); !slices.Equal(got, want) {
		t.Fatalf("%q are running, not %q", got, want)
	}
}

func TestRolloutSurvivesItsCommand(t *testing.T) {
	steps := []string{"stored", "checkpoint", "launching", "checking", "switching", "finishing"}
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		killedAt := func(step, manifest, outcome string, serving int) {
			t.Log("at", step)
			writeManifest(t, h, manifest)
			dieAt(t, h, step, "up", "-d")
			h.Kill(unix.SIGKILL, "yoq-monitor") // It may have inherited the step, and is as likely to be killed.
			h.Output(h.Command("curl", "-fsS", "localhost:8080/version"))
			eventuallyMatches(h, `(?m)^app +\w+ +`+outcome, "yoq", "apps")
			expectContainers(t, h, "app-web-1", "app-web-2")
			for _, replica := range []string{"app-web-1", "app-web-2"} {
				if got := h.Yoq("exec", replica, "cat", "/tmp/version"); got != fmt.Sprint(serving) {
					t.Fatalf("%s has version %s, not %d", replica, got, serving)
				}
			}
		}
		writeManifest(t, h, webManifest("web", 0, 2, 8080, ""))
		h.Yoq("up", "-d")
		// The engine's own steps fall between the checkpoints.
		for i, step := range steps {
			killedAt("rollout."+step, webManifest("web", i+1, 2, 8080, ""), "completed", i+1)
		}
		version := len(steps)
		for _, step := range []string{"run.row", "run.start", "stop.marked", "rm.marked"} {
			version++
			killedAt(step, webManifest("web", version, 2, 8080, `strategy = "blue_green"`), "completed", version)
		}
		broken := strings.Replace(webManifest("web", -1, 2, 8080, `failure_action = "rollback"`), "exec httpd", "exit 1;", 1)
		for _, step := range []string{"checking", "undoing", "finishing"} {
			killedAt("rollout."+step, broken, "rolled_back", version)
		}
		h.Yoq("down")
	})
}

func TestServiceControlsAndBoot(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		manifest := webManifest("web", 1, 1, 8080, "") + `depends_on = ["migrate"]` + webManifest("paused", 1, 1, 8081, "") + webManifest("off", 1, 1, 8082, "") + `
			[service.db]
			IMAGE
			command = ["sh", "-c", "sleep 0.2; exec httpd -f -h /etc"]
			health_check = { type = "tcp", port = 80 }
			[service.eager]
			IMAGE
			command = ["sh", "-c", "wget -qO- db/hostname; exec sleep 600"]
			restart = "always"
			depends_on = ["db"]
			[worker.migrate]
			IMAGE
			command = ["echo", "migrated"]`
		writeManifest(t, h, manifest)
		h.Yoq("up", "-d")
		h.Yoq("run", "-d", "--name", "always", "--restart", "always", testhost.Busybox, "sleep", "600")
		h.Yoq("run", "-d", "--name", "once", testhost.Busybox, "sleep", "600")
		h.Yoq("service", "scale", "web", "2")
		h.Yoq("service", "pause", "paused")
		killed := func(step string, args ...string) {
			cmd := h.Command("yoq", args...)
			cmd.Env = append(cmd.Env, crash.Variable+"="+step)
			h.Try(cmd)
		}
		killed("service.stored", "service", "disable", "off")
		manifest = strings.Replace(manifest, webManifest("off", 1, 1, 8082, ""), webManifest("off", 7, 1, 8082, ""), 1)
		writeManifest(t, h, manifest)
		h.Yoq("up", "-d")

		answers := func(want map[int]bool) {
			t.Helper()
			got := map[int]bool{}
			for port := range want {
				got[port] = h.Try(h.Command("curl", "-fsS", "-m", "20", fmt.Sprintf("localhost:%d/version", port))).Status == 0
			}
			if !maps.Equal(got, want) {
				t.Fatalf("the ports answer as %v, not %v", got, want)
			}
		}
		running := []string{"always", "app-db-1", "app-eager-1", "app-paused-1", "app-web-1", "app-web-2"}
		expectContainers(t, h, append(running, "once")...)
		answers(map[int]bool{8080: true, 8081: false, 8082: false})

		migrations := h.Yoq("logs", "migrate")
		h.Reboot()
		h.Yoq("boot")
		expectContainers(t, h, running...)
		answers(map[int]bool{8080: true, 8081: false, 8082: false})
		eventuallyMatches(h, `^app-db-1\napp-db-1\n?$`, "yoq", "logs", "eager") // so db came first both times
		if now := h.Yoq("logs", "migrate"); now != migrations {
			t.Errorf("the worker ran again: %q", now)
		}
		h.Yoq("service", "play", "paused")
		h.Yoq("service", "enable", "off")
		if got := h.Output(h.Command("curl", "-fsS", "localhost:8081/version", "localhost:8082/version")); got != "1\n7" {
			t.Errorf("they came back with the versions %q", got)
		}

		// A reboot in the middle of a release leaves it to be finished.
		writeManifest(t, h, strings.Replace(manifest, "echo 1", "echo 2", 1))
		killed("rollout.switching", "up", "-d")
		h.Reboot()
		h.Yoq("boot")
		eventuallyMatches(h, `(?m)^app +\w+ +completed`, "yoq", "apps")
		expectContainers(t, h, slices.Insert(running, 3, "app-off-1")...)
		if got := h.Yoq("exec", "app-web-2", "cat", "/tmp/version"); got != "2" {
			t.Errorf("web has version %s", got)
		}

		h.Yoq("down")
		h.Yoq("rm", "-f", "always", "once")
		h.Yoq("boot")
		expectContainers(t, h)
	})
}
