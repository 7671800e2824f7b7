package e2e

import (
	"bytes"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/cluster/wire"
	"yoq/test/testhost"
)

func faultsManifest(version int) string {
	return webManifest("web", version, 3, 8080, `delay_between_batches = "1s"`) + `
		[cron.tick]
		IMAGE
		command = ["date", "+fired %s"]
		every = "3s"`
}

func TestClusterOutlastsItsMachines(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 3, 3, "--offline-after", "4s")
		writeManifest(t, h, faultsManifest(1))
		began := time.Now()
		r.yoq("up")
		allReachEachOther := func(version int) {
			t.Helper()
			for a, id := range r.holders("app-web-") {
				h.Eventually(func() error {
					got := a.Try(a.Command("yoq", "exec", id, "sh", "-c", "for n in 1 2 3; do timeout 1 wget -qO- app-web-$n/version; done"))
					if got.Stdout != strings.Repeat(fmt.Sprintln(version), 3) {
						return fmt.Errorf("from %s, the replicas answer %+v", a.Name, got)
					}
					return nil
				})
			}
		}
		if holders := r.holders("app-web-"); len(holders) != 3 {
			t.Fatalf("the replicas are on %d nodes", len(holders))
		}
		allReachEachOther(1)

		// The hash of each of the agents' pairs chooses the first hub, so that is the one to lose.
		hub := r.nodeWhere(func(n wire.Agent) bool { return n.Number == 1 })
		leader := r.leader()
		for ; leader.Addr != hub.Address; leader = r.leader() {
			r.yoq("cluster", "step-down")
		}
		writeSelfSigned(t, filepath.Join(h.Work, "kept"), "kept.test")
		r.yoq("cert", "install", "kept.test", "--cert", "kept.crt", "--key", "kept.key")
		r.yoq("secret", "set", "kept", "hunter2")
		r.yoq("policy", "deny", "stranger", "kept")
		follower := r.servers[(slices.Index(r.servers, leader)+1)%3]
		if status, answer := r.call(follower, clusterToken, "PUT", "/v1/configs/c", "x"); status != 400 || !strings.Contains(answer, `{"error":"not leader","leader":"`+leader.Addr) {
			t.Errorf("a follower answers a write with %d %s", status, answer)
		}

		t.Log("the leader's machine dies in the middle of a rollout")
		writeManifest(t, h, faultsManifest(2))
		up, output := r.command("up"), new(bytes.Buffer)
		up.Stdout, up.Stderr = output, output
		check(t, up.Start())
		r.await(`(?s)"status": "in_progress".*"state": "ready".*"state": "pending"`, "status", "--app", "--json")
		dead := r.leader()
		dead.PowerOff()
		if err := up.Wait(); err != nil || !strings.Contains(output.String(), "is completed, 3 started") {
			t.Fatalf("up ended with %v:\n%s", err, output)
		}
		allReachEachOther(2)
		r.await("kept.test", "cert", "list")
		r.await("kept", "secret", "list")
		r.await("stranger +kept +deny", "policy", "list")
		r.await(`(?s)(fired.*){3}`, "logs", "tick")
		checkFiredOnce(t, began, r.yoq("logs", "tick"))

		t.Log("a fresh server takes its place")
		deadID := slices.Index(r.servers, dead)
		r.servers = slices.Delete(r.servers, deadID, deadID+1)
		r.await(`WARN +quorum +2 of 3`, "doctor", "--cluster")
		fresh := r.add("server4", false)
		fresh.args = []string{"init-server", "--id", "4", "--offline-after", "4s", "--peers", r.servers[0].args[2] + "@" + r.servers[0].Addr}
		r.servers = append(r.servers, fresh)
		r.yoq("cluster", "remove", fmt.Sprint(deadID+1))
		fresh.start()
		r.await(`(?m)^4 .*voter`, "cluster", "status")
		r.await(dead.Name, "nodes", "rm", dead.Name)

		t.Log("every server is down, and the agents restart")
		before := r.holders("app-web-")
		for _, m := range slices.Concat(r.servers, r.agents) {
			m.stop(unix.SIGKILL)
		}
		allReachEachOther(2)
		for _, m := range slices.Concat(r.agents, r.servers) {
			m.start()
		}
		r.await(`web +running +healthy +3/3`, "status")
		if after := r.holders("app-web-"); !maps.Equal(after, before) {
			t.Errorf("the containers were %v, and are %v", before, after)
		}

		t.Log("an agent is cut off, and comes back")
		lost := r.agents[0]
		lost.Filter("iif eth0 drop")
		r.await(lost.Addr+` +offline`, "nodes")
		r.await(`web +running +healthy +3/3`, "status")
		if !strings.Contains(strings.Join(slices.Concat(r.agents[1].running(), r.agents[2].running()), ""), before[lost]) || r.holders("app-web-")[lost] == "" {
			t.Error("its replica is not on both sides")
		}
		lost.Filter()
		eventuallyEmpty(h, lost, "ps", "-a", "-q", "--filter", "name=web")
		r.awaitAnswer("http://"+lost.Addr+":8080/version", "", "^2$")

		t.Log("an agent's machine restarts")
		rebooted := r.agents[1]
		rebooted.PowerOff()
		rebooted.PowerOn()
		rebooted.start()
		r.await(`web +running +healthy +3/3`, "status")
		allReachEachOther(2)
	})
}

// Its kernel keeps every connection open, so nothing but silence tells the agents and the client.
func TestClusterOutlastsAHungLeader(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 3, 1)
		writeManifest(t, h, webManifest("web", 1, 2, 8080, `delay_between_batches = "1s"`))
		r.yoq("up")
		writeManifest(t, h, webManifest("web", 2, 2, 8080, `delay_between_batches = "1s"`))
		leader, up := r.leader(), r.command("up")
		var output bytes.Buffer
		up.Stdout, up.Stderr = &output, &output
		check(t, up.Start())
		r.await(`"in_progress"`, "history", "--app", "app", "--json")
		thaw := strike(r, leader, "freeze")
		if err := up.Wait(); err != nil || !strings.Contains(output.String(), "completed") {
			t.Fatalf("up ended with %v:\n%s", err, &output)
		}
		r.awaitAnswer("http://"+r.agents[0].Addr+":8080/version", "", "^2$")
		thaw()
		r.awaitWell(4)
	})
}

func TestClusterTellsANodeFromItsCopy(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 1, 1)
		original, twin := r.agents[0], r.add("twin", false)
		writeManifest(t, h, webManifest("web", 1, 1, 8080, ""))
		r.yoq("up") // The leader has now heard from it.
		h.Output(exec.Command("cp", filepath.Join(original.State(), "node.json"), twin.State()))
		twin.args = original.args
		twin.start()
		eventuallyMatches(h, "is at "+original.Addr+", and this machine has its key", "cat", twin.log)
		if nodes := r.yoq("nodes"); !strings.Contains(nodes, original.Addr) || len(twin.running()) > 0 {
			t.Errorf("the copy runs %q, and the nodes are\n%s", twin.running(), nodes)
		}

		t.Log("the original falls silent, and comes back too late")
		thaw := strike(r, original, "freeze")
		r.awaitAnswer("http://"+twin.Addr+":8080/version", "", "^1$")
		thaw()
		eventuallyMatches(h, "yoq: node .* is at "+twin.Addr, "cat", original.log)
	})
}

func TestClusterWaitsForAVolume(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 1, 2, "--offline-after", "4s")
		writeManifest(t, h, `
			[volume.data]
			[service.db]
			IMAGE
			command = ["sh", "-c", "echo -n x >>/data/starts; exec httpd -f -h /data"]
			volumes = ["data:/data"]
			ports = ["8080:80"]
			[worker.job]
			IMAGE
			command = ["sleep", "1000"]
			volumes = ["data:/data"]`)
		r.yoq("up")
		holder, _ := r.holder("app-db-")
		url := "http://" + r.servers[0].Addr + ":8080/starts"
		r.awaitAnswer(url, "", "^x$")
		lose := func() {
			holder.PowerOff()
			r.await(holder.Addr+" +offline", "nodes")
			r.refused("volume app_data is on node .*, which is offline", "up")
		}
		worker, warning := r.command("run-worker", "job"), new(bytes.Buffer)
		worker.Stderr = warning
		check(t, worker.Start())
		h.Eventually(func() error {
			if running := holder.running(); len(running) != 2 {
				return fmt.Errorf("it runs %q", running)
			}
			return nil
		})
		lose()
		if err := worker.Wait(); err == nil || !strings.Contains(warning.String(), "offline") {
			t.Errorf("the worker's command ended with %v: %s", err, warning)
		}
		holder.PowerOn()
		holder.start()
		r.awaitAnswer(url, "", "^xx+$")

		lose()
		r.yoq("nodes", "rm", holder.Name)
		r.yoq("up")
		r.awaitAnswer(url, "", "^x$")
	})
}

// checkFiredOnce wants no run before its turn. One that fell due in the failover is late, and so may come just before the next.
func checkFiredOnce(t *testing.T, began time.Time, log string) {
	var times []int64
	for _, match := range regexp.MustCompile(`fired (\d+)`).FindAllStringSubmatch(log, -1) {
		times = append(times, decoded[int64](t, match[1]))
	}
	for i, at := range times {
		if at < began.Unix()+3*int64(i+1) {
			t.Errorf("a cron that is due every 3 s from %d fired at %v", began.Unix(), times)
		}
	}
}
