//go:build vm

package e2e

import (
	"fmt"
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
		server, agent := r.servers[0], r.agents[0]
		if _, info := r.call(server, clusterToken, "GET", "/agents/info", ""); strings.Count(info, `"overlay":"kernel"`) != 2 {
			t.Fatalf("the nodes are %s", info)
		}
		writeManifest(t, h, `
			[service.on-server]
			IMAGE
			command = ["httpd", "-f", "-h", "/bin"]
			ports = ["8080:80"]
			required_labels = "name=server1"

			[service.on-agent]
			IMAGE
			command = ["httpd", "-f", "-h", "/bin"]
			ports = ["8081:80"]
			required_labels = "name=agent1"`)
		r.yoq("up")
		if len(server.running()) != 1 || len(agent.running()) != 1 {
			t.Fatalf("the server runs %q, and the agent %q", server.running(), agent.running())
		}

		var want string
		h.Eventually(func() (err error) {
			want, err = get("http://"+server.Addr+":8080/sh", "")
			return err
		})
		fetchAcross := func() {
			for _, url := range []string{"http://" + server.Addr + ":8081/sh", "http://" + agent.Addr + ":8080/sh"} {
				h.Eventually(func() error {
					got, err := get(url, "")
					if err == nil && got != want {
						return fmt.Errorf("%s gave %d bytes that are not the %d of the file", url, len(got), len(want))
					}
					return err
				})
			}
		}
		fetchAcross()
		t.Log("the next keeper takes the link over")
		agent.killKeeper()
		fetchAcross()
	})
}
