//go:build vm

package e2e

import (
	"strings"
	"testing"

	"yoq/test/testhost"
)

// The development kernel may lack WireGuard, and the VM's has it. The server is root's, and the agent rootless.
func TestKernelWireGuard(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 1, 0, "--role", "both", "--labels", "name=server1", "--offline-after", "10m")
		r.join(true, false)
		r.awaitWell(2)
		if _, info := r.call(r.servers[0], clusterToken, "GET", "/agents/info", ""); strings.Count(info, `"overlay":"kernel"`) != 2 {
			t.Fatalf("the nodes are %s", info)
		}
		writeManifest(t, h, `
			[service.web]
			IMAGE
			command = ["httpd", "-f", "-h", "/bin"]
			required_labels = "name=agent1"

			[worker.fetch]
			IMAGE
			command = ["sh", "-c", "until wget -qO /tmp/sh web/sh; do sleep 1; done; cmp /tmp/sh /bin/sh && echo whole"]
			required_labels = "name=server1"`)
		r.yoq("up")
		fetch := func() {
			if got := r.yoq("run-worker", "fetch"); !strings.Contains(got, "whole") {
				t.Errorf("the worker said %q", got)
			}
		}
		fetch()
		t.Log("the next keeper takes the link over")
		r.agents[0].killKeeper()
		fetch()
	})
}
