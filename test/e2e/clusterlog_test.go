//go:build full

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// TestLongClusterLog has a server miss more than the others keep: 300 nodes' registrations, and 6 MB.
func TestLongClusterLog(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 3, 0, "--node-range", "10.50.0.0/16", "--container-range", "10.64.0.0/10", "--role", "both", "--labels", "name=server", "--offline-after", "1h")
		laggard := r.servers[2]
		laggard.stop(unix.SIGTERM)
		leader := r.leader()
		snapshots := func(m *member) []string {
			paths, _ := filepath.Glob(filepath.Join(m.State(), "cluster/snapshot.*"))
			for i, path := range paths {
				paths[i] = filepath.Base(path)
			}
			return paths
		}
		first := snapshots(laggard)
		registered := leader.Try(leader.Command("curl", "-fsS", "-H", "Authorization: Bearer "+joinToken,
			"-d", `{"address": "192.0.2.99", "cpu_cores": 1, "memory_mb": 1}`, "localhost:7700/agents/register?[1-300]"))
		if registered.Status != 0 {
			t.Fatal(registered.Stderr)
		}
		var last string
		for i := range 6 {
			last = strings.Repeat(fmt.Sprint(i), 1_000_000)
			check(t, os.WriteFile(filepath.Join(h.Work, "bulk"), []byte(last), 0o644))
			r.yoq("config", "set", "bulk", "--file", "bulk")
		}
		awaitSnapshot := func(m *member) {
			h.Eventually(func() error {
				if now := snapshots(m); len(now) != 1 || slices.Equal(now, first) {
					return fmt.Errorf("%s has %s", m.Name, now)
				}
				return nil
			})
		}
		awaitSnapshot(leader)
		laggard.start()
		awaitSnapshot(laggard)

		t.Log("it restarts from the snapshot, and becomes the only one that can lead")
		other := r.servers[1-slices.Index(r.servers, leader)]
		other.stop(unix.SIGTERM)
		laggard.stop(unix.SIGKILL)
		laggard.start()
		r.await(".", "config", "set", "latest", "--value", "x")
		leader.stop(unix.SIGKILL)
		other.start()
		if r.leader() != laggard || r.yoq("config", "get", "bulk") != last {
			t.Error("the server that lagged does not lead with the last value")
		}
		leader.start()

		t.Log("nodes past the 254th work, as root and rootless")
		r.join(false, false)
		r.await(`(?s)"node_id": 304`, "nodes", "--json")
		r.join(true, false)
		r.await(`(?s)"node_id": 305`, "nodes", "--json")
		writeManifest(t, h, `
			[service.web]
			IMAGE
			command = ["httpd", "-f", "-h", "/etc"]
			ports = ["8080:80"]
			required_labels = "name=agent1"

			[service.rootless]
			IMAGE
			command = ["httpd", "-f", "-h", "/etc"]
			ports = ["8081:80"]
			required_labels = "name=agent2"`)
		r.yoq("up")
		r.awaitAnswer("http://"+laggard.Addr+":8080/hosts", "", `10\.65\.48\.\d+`)
		r.awaitAnswer("http://"+laggard.Addr+":8081/hosts", "", `10\.65\.49\.\d+`)

		t.Log("the next keeper takes the link over")
		r.agents[1].killKeeper()
		r.awaitAnswer("http://"+r.servers[0].Addr+":8081/hosts", "", `10\.65\.49\.\d+`)
	})
}

// TestLongCronAcrossFailovers cuts the leader's power just before a run is due, as it is due, and just after.
func TestLongCronAcrossFailovers(t *testing.T) {
	testhost.Run(t, testhost.Config{Rootless: true, Offline: true, Timeout: 10 * time.Minute}, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 3, 3)
		writeManifest(t, h, `
			[cron.tick]
			IMAGE
			command = ["date", "-u", "+fired %H:%M"]
			schedule = "* * * * *"`)
		r.yoq("up")
		due := time.Now().UTC().Add(10 * time.Second).Truncate(time.Minute)
		var lines []string
		for _, offset := range []time.Duration{-time.Second, 5 * time.Millisecond, time.Second} {
			due = due.Add(time.Minute)
			leader := r.leader()
			time.Sleep(time.Until(due.Add(offset)))
			leader.PowerOff()
			lines = append(lines, due.Format("fired 15:04"))
			r.await(lines[len(lines)-1], "logs", "tick")
			leader.PowerOn()
			leader.start()
		}
		time.Sleep(time.Until(due.Add(30 * time.Second))) // for a second run to show
		log := r.yoq("logs", "tick")
		for _, line := range lines {
			if strings.Count(log, line) != 1 {
				t.Errorf("%q is not once in:\n%s", line, log)
			}
		}
	})
}
