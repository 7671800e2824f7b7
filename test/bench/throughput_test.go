//go:build bench

package bench

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"testing"

	"yoq/test/testhost"
)

// TestServiceThroughput sends one TCP stream through a virtual address, from a
// client that has an allow-list.
func TestServiceThroughput(t *testing.T) {
	testhost.AllModes(t, benchHost, func(t *testing.T, h *testhost.Host) {
		defer removeAll(h)
		server, client := yoqContainer(h, "server", "--network-alias", "sink"), yoqContainer(h, "client")
		h.Yoq("policy", "allow", "client", "sink")
		serveIperf(t, server.network())
		ours := iperf{host: h, command: client.network().command, server: client.virtualAddresses(t, "sink")[0].String(), port: iperfPort}

		bare := newBareBridge(t, h)
		serveIperf(t, bare.server)
		theirs := iperf{host: h, command: bare.client.command, server: bareServer.String(), port: iperfPort}

		results := takeTurns(21, ours.turn, theirs.turn)
		target := withBPF(h, 0.9)
		if counted := countedBytes(t, h); counted < ours.received && target != 0 {
			t.Errorf("yoq metrics counted %d bytes, of %d received", counted, ours.received)
		}
		reportRates(t, gigabits, results[0], "bare bridge", results[1], target)
	})
}

func countedBytes(t *testing.T, h *testhost.Host) (total uint64) {
	var rows []struct{ Bytes uint64 }
	check(t, json.Unmarshal([]byte(h.Yoq("metrics", "--json")), &rows))
	for _, r := range rows {
		total += r.Bytes
	}
	return total
}

// TestPublishedThroughput sends one TCP stream from the host to a rootless
// container's port. podman is given the better of its two kinds of network.
func TestPublishedThroughput(t *testing.T) {
	config := benchHost
	config.Rootless = true
	testhost.Run(t, config, func(t *testing.T, h *testhost.Host) {
		defer removeAll(h)
		podman := newPodman(t, h)
		through := func(port string, c container) turn {
			serveIperf(t, c.network())
			return (&iperf{host: h, command: h.Command, server: "127.0.0.1", port: port}).turn
		}
		results := takeTurns(15,
			through("8001", yoqContainer(h, "server", "-p", "8001:"+iperfPort)),
			through("8002", podman.container("bridged", "-p", "8002:"+iperfPort, "--network", "bridge")),
			through("8003", podman.container("alone", "-p", "8003:"+iperfPort, "--network", "slirp4netns")),
		)
		reportRates(t, gigabits, results[0], "podman", better(results[1], results[2]), 1)
	})
}

const iperfPort = "5201"

func serveIperf(t *testing.T, n namespace) {
	server := n.command("iperf3", "--server", "--port", iperfPort)
	check(t, server.Start())
	t.Cleanup(func() {
		check(t, server.Process.Kill())
		_ = server.Wait() // It reports the kill.
	})
}

// iperf is an iperf3 client.
type iperf struct {
	host         *testhost.Host
	command      func(program string, args ...string) *exec.Cmd
	server, port string
	received     uint64 // Bytes, in all turns.
}

// turn sends 512 MiB, and returns the bits per second that arrived.
func (c *iperf) turn() float64 {
	var result struct {
		Error string
		End   struct {
			Received struct {
				Bytes uint64
				Rate  float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		}
	}
	// The server closes its port for a moment after each client.
	c.host.Eventually(func() error {
		result.Error = ""
		run := c.host.Try(c.command("iperf3", "--client", c.server, "--port", c.port, "--bytes", "512M", "--connect-timeout", "5000", "--json"))
		if err := json.Unmarshal([]byte(run.Stdout), &result); err != nil || result.Error != "" {
			return fmt.Errorf("iperf3 to %s: %s%s", c.server, run.Stdout, run.Stderr)
		}
		return nil
	})
	c.received += result.End.Received.Bytes
	return result.End.Received.Rate
}
