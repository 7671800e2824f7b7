package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/internal/cluster/wire"
	"yoq/test/testhost"
)

const spreadManifest = `
[service.web]
build = "."
command = ["httpd", "-f", "-h", "/www"]
env = ["WORD=one"]
memory = "64m"
ports = ["8080:80"]
secrets = ["password"]
configs = [{ name = "motd", target = "/www/motd" }]
required_labels = "name=agent1"
http_proxy = { host = "web.test" }
tls = { domain = "web.test" }

[service.near]
IMAGE
command = ["sleep", "600"]
required_labels = "name=agent2"

[service.far]
IMAGE
command = ["httpd", "-f", "-h", "/etc"]
required_labels = "name=agent3"
`

func TestClusterApps(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 1, 3, "--node-range", "10.50.0.0/16", "--container-range", "10.64.0.0/10", "--subnet-bits", "26")
		server := r.servers[0]
		checkClusterDoors(t, r)
		checkReplaysFail(t, r)
		checkAgentOfAnotherMake(t, r)

		writeManifest(t, h, spreadManifest)
		writeContext(t, h, "Dockerfile", "FROM "+testhost.Busybox+"\nCOPY page /www/index.html\nRUN head -c 300000 /dev/zero > /www/big\n", "page", "built here")
		writeSelfSigned(t, filepath.Join(h.Work, "web"), "web.test")
		r.yoq("cert", "install", "web.test", "--cert", "web.crt", "--key", "web.key")
		r.yoq("config", "set", "motd", "--value", "first")
		r.refused(`secret "password" not found`, "up")
		r.yoq("secret", "set", "password", "hunter2")
		writeContext(t, h, "page", "built again")
		if sent := h.Try(r.command("up")); sent.Status != 0 || !regexp.MustCompile(`app-web\S*: sent [34] of 5 blobs`).MatchString(sent.Stderr) {
			t.Fatalf("with the base image there already, up gave %+v", sent)
		}
		if r.Registry.Requests("PUT ")+r.Registry.Requests("GET /v2/app") > 0 {
			t.Error("the registry was used for the built image")
		}
		r.await(`0 to add, 0 to change`, "up", "--dry-run")
		r.await(`app-web-1 +Up .* on \w{12}`, "status", "-v")

		in := func(service string, command ...string) testhost.Result {
			a, id := r.holder("app-" + service)
			return a.Try(a.Command("yoq", append([]string{"exec", id}, command...)...))
		}
		prints := func(pattern, service string, command ...string) {
			t.Helper()
			if got := in(service, command...); !regexp.MustCompile(pattern).MatchString(got.Stdout) {
				t.Errorf("in %s, %q gave %+v, not %q", service, command, got, pattern)
			}
		}
		prints(`^one hunter2 first\n67108864`, "web", "sh", "-c", "echo $WORD $(cat /run/secrets/password) $(cat /www/motd); cat /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes")
		r.yoq("secret", "set", "password", "changed")
		r.yoq("config", "set", "motd", "--value", "second")
		prints(`^changedsecond$`, "web", "cat", "/run/secrets/password", "/www/motd")
		if others := r.agents[1].Yoq("secret", "list") + r.agents[2].Yoq("secret", "list") + server.Yoq("secret", "list"); others != "" {
			t.Errorf("nodes without web have the secrets %q", others)
		}
		r.refused("in use", "secret", "rm", "password")

		for _, client := range []string{"near", "far"} { // with BPF, and with nftables
			prints(`^built again$`, client, "wget", "-qO-", "web")
			prints(`(?s)mtu 1420.*inet 10\.64\.\d+\.\d+/26.*\n300000\n`, client, "sh", "-c", "ip addr show eth0; wget -qO- web.app.yoq/big | wc -c")
			prints(`1 packets received`, client, "ping", "-c1", "-s", "3000", "app-web-1")
			r.yoq("policy", "deny", client, "web")
			prints(`^$`, client, "sh", "-c", "timeout 0.3 wget -qO- web & timeout 0.3 wget -qO- app-web-1; wait")
			r.await(client+`.app.yoq .* policy`, "metrics", "--drops")
			r.yoq("policy", "rm", client, "web")
			prints(`^built again$`, client, "wget", "-qO-", "web")
		}
		prints(`^app-far-1`, "web", "wget", "-qO-", "far/hostname")

		r.awaitAnswer("http://"+server.Addr+":17080/", "web.test", "^built again$")
		for path, want := range map[string]string{
			"/v1/services/far":              `"vip_address":"10\.43\.[^{]*"eligible_endpoints":1,`,
			"/v1/services/far/endpoints":    `^\[\{[^{]*"node_id":\d+,"ip_address":"10\.64\.[^{]*$`,
			"/v1/services/web/proxy-routes": `"host":"web.test".*"responses_2xx_total":[1-9]`,
		} {
			if status, answer := r.call(server, clusterToken, "GET", path, ""); status != http.StatusOK || !regexp.MustCompile(want).MatchString(answer) {
				t.Errorf("%s gave %d %s", path, status, answer)
			}
		}
		eventuallyMatches(h, "^built again$", "curl", "-s", "--cacert", "web.crt", "--resolve", "web.test:443:"+server.Addr, "https://web.test/")
		r.yoq("service", "pause", "app/web")
		if answer, err := get("http://"+server.Addr+":17080/", "web.test"); err == nil {
			t.Error("a paused service answers", answer)
		}
		r.yoq("service", "play", "app/web")
		r.yoq("service", "scale", "app/near", "2")
		r.await(`near +running +- +2/2`, "status")

		writeContext(t, h, "compose.yaml", fmt.Sprintf(`
name: walled
services:
  one: {image: %[1]s, command: httpd -f -h /etc, networks: [inside], deploy: {replicas: 3}}
networks: {inside: {internal: true}}`, testhost.Busybox))
		h.Setenv("YOQ_SERVICE_MTLS", "1")
		r.yoq("up", "-f", "compose.yaml")
		h.Setenv("YOQ_SERVICE_MTLS", "")
		for a, id := range r.holders("walled-one") {
			a.Yoq("exec", id, "sh", "-c", `grep -q CERTIFICATE "$YOQ_TLS_CERT"`)
			got := a.Try(a.Command("yoq", "exec", id, "sh", "-c", "for n in 1 2 3; do wget -qO- walled-one-$n/hostname; done; timeout 0.3 wget -qO- web.app.yoq & timeout 0.3 wget -qO- far.app.yoq/hostname; wait"))
			if got.Stdout != "walled-one-1\nwalled-one-2\nwalled-one-3\n" {
				t.Errorf("on %s, an isolated container got %+v", a.Name, got)
			}
		}
		prints(`^$`, "far", "sh", "-c", "for n in 1 2 3; do timeout 0.3 wget -qO- walled-one-$n/hostname & done; wait")

		fullest := r.nodeWhere(func(n wire.Agent) bool { return n.Hostname == "agent2" }).ID // It has both of near.
		for settings, reason := range map[string]string{
			`cpus = 17`:                   `no node can take it: 3 with less than 17 processors free`,
			`required_labels = "gpu=yes"`: `3 without the labels gpu=yes`,
			`ports = ["8080:80"]`:         `app/web publishes port 8080`,
			`command = ["absent"]`:        `on node ` + fullest + `: .*absent`,
		} {
			writeContext(t, h, "other.toml", fmt.Sprintf("name = \"other\"\n[service.s]\nimage = %q\n%s\n", testhost.Busybox, settings))
			r.refused(reason, "up", "-f", "other.toml")
		}
		r.refused("no active rollout", "rollout", "pause", "--app", "app")
		r.await(`"rollout_control_state": "active"`, "rollout", "resume", "--app", "other", "--json")
		r.await(`other +\w+ +failed`, "apps", "--failed")
		r.await(`"rollout_control_state": "cancel_requested"`, "rollout", "cancel", "--app", "other", "--json")
		r.await(`api_token +app_apply +other/\w+ +failed`, "audit")

		leaver := r.agents[1]
		r.refused("yoq drain", "nodes", "rm", leaver.Name)
		r.refused("without the labels name=agent2", "drain", "--wait", leaver.Name)
		r.yoq("nodes", "label", "agent1", "name=agent2")
		r.yoq("drain", "--wait", leaver.Name)
		r.await(`near +running +- +2/2`, "status")
		leaver.stop(unix.SIGTERM)
		r.yoq("nodes", "rm", leaver.Name)
		leaver.Yoq("cluster", "leave")
		if after := leaver.Yoq("run", "--rm", testhost.Busybox, "ip", "addr", "show", "eth0"); !regexp.MustCompile(`(?s)mtu 1500.*10\.42\.0\.\d+/16`).MatchString(after) {
			t.Errorf("after leaving, a container has %s", after)
		}
	})
}

func (r *rig) nodeWhere(matches func(wire.Agent) bool) wire.Agent {
	r.t.Helper()
	nodes := decoded[[]wire.Agent](r.t, r.yoq("nodes", "--all", "--json"))
	i := slices.IndexFunc(nodes, matches)
	if i < 0 {
		r.t.Fatalf("the nodes are %+v", nodes)
	}
	return nodes[i]
}

// checkAgentOfAnotherMake plays one, which knows only the routes.
func checkAgentOfAnotherMake(t *testing.T, r *rig) {
	call := func(method, path, body string) string {
		t.Helper()
		status, answer := r.call(r.servers[0], joinToken, method, path, body)
		if status != http.StatusOK {
			t.Fatalf("%s %s gave %d %s", method, path, status, answer)
		}
		return answer
	}
	id := decoded[wire.Welcome](t, call("POST", "/agents/register", `{"address": "192.0.2.99", "cpu_cores": 4, "memory_mb": 1024}`)).ID
	beat := func() {
		call("POST", "/agents/"+id+"/heartbeat", `{"cpu_used": 2.5, "memory_used_mb": 7, "containers": 2, "gpu_count": 2, "gpu_used": 1, "gpu_health": "healthy"}`)
	}
	beat()
	if n := r.nodeWhere(func(n wire.Agent) bool { return n.ID == id }); fmt.Sprint(n.CPUUsed, n.MemoryUsedMB, n.Containers, n.GPUUsed) != "2.5 7 2 1" {
		t.Errorf("the node is %+v", n)
	}

	deployed := make(chan string, 1)
	go func() {
		_, answer := r.call(r.servers[0], clusterToken, "POST", "/deploy", `{"services": [{"name": "s", "image": "`+testhost.Busybox+`", "gpu_limit": 1}]}`)
		deployed <- answer
	}()
	var assigned []wire.AssignmentSummary
	r.Eventually(func() error {
		beat()
		if assigned = decoded[[]wire.AssignmentSummary](t, call("GET", "/agents/"+id+"/assignments", "")); len(assigned) == 0 {
			return errors.New("nothing is assigned")
		}
		return nil
	})
	call("POST", "/agents/"+id+"/assignments/"+assigned[0].ID+"/status", `{"status": "running"}`)
	if answer := <-deployed; !strings.Contains(answer, `"placed":1,"failed":0`) {
		t.Errorf("deploy gave %s", answer)
	}
	r.yoq("down", "-p", "deploy", "--volumes")
	r.yoq("nodes", "rm", id)
}

// checkClusterDoors tries each way in with the wrong key.
func checkClusterDoors(t *testing.T, r *rig) {
	server, stranger := r.servers[0], r.add("stranger", false)
	for token, reason := range map[string]string{"Zt7Lq2Vx9Bn4Kc8Wm3Rd6Hy5Gf1Js0Pa": "does not know this token", "secret": "weak", strings.Repeat("password", 8): "weak"} {
		if got := stranger.Try(stranger.Command("yoq", "join", server.Addr, "--token", token)); got.Status != 1 || !strings.Contains(got.Stderr, reason) {
			t.Errorf("with the token %s, join gave %+v", token, got)
		}
	}
	if got := stranger.Try(stranger.Command("yoq", "init-server", "--id", "1", "--token", "secret")); !strings.Contains(got.Stderr, "weak") {
		t.Errorf("with a weak token, init-server gave %+v", got)
	}
	type agent struct{ ID, Status string }
	agents := decoded[[]agent](t, r.yoq("nodes", "--json"))
	if len(agents) != 3 || agents[0].Status != "active" {
		t.Fatalf("the nodes are %+v", agents)
	}
	_, welcome := r.call(server, joinToken, "POST", "/agents/register", `{"address": "192.0.2.99", "cpu_cores": 1, "memory_mb": 1}`)
	id, plain := agents[0].ID, decoded[agent](t, welcome).ID // The second is of another make, and has no key.
	auditor := strings.TrimSpace(r.yoq("token", "create", "auditor", "--scope", "audit:read"))
	swelling := filepath.Join(r.Work, "swelling.json") // Each & is stored as six bytes.
	words := strings.Repeat(`"`+strings.Repeat("&", 1<<16)+`", `, 48)
	check(t, os.WriteFile(swelling, []byte(`{"app_name": "a", "workers": [{"name": "w", "image": "i", "command": [`+words+`"end"]}]}`), 0o644))
	for _, c := range []struct {
		token, method, path, body string
		status                    int
		answer                    string
	}{
		{joinToken, "GET", "/v1/secrets", "", 403, "only for agents"},
		{joinToken, "GET", "/agents/" + id + "/orders", "", 403, "its key"},
		{joinToken, "POST", "/agents/" + id + "/heartbeat", "{}", 403, "its key"},
		{clusterToken, "GET", "/wireguard/peers", "", 401, "only the join token"},
		{joinToken, "GET", "/wireguard/peers?servers_only=1", "", 200, `^\[\{"node_id":1,[^{]*"overlay_ip":"10.50.0.1","container_subnet":"10.64.0.64/26"[^{]*$`},
		{joinToken, "GET", "/agents/" + id + "/assignments", "", 200, `^\[\]`},
		{joinToken, "POST", "/agents/register", `{"token": "other", "address": "192.0.2.99", "cpu_cores": 1, "memory_mb": 1}`, 401, "not the join token"},
		{joinToken, "POST", "/agents/register", `{"address": "nowhere", "cpu_cores": 1, "memory_mb": 1}`, 400, "IP address"},
		{joinToken, "POST", "/agents/" + plain + "/heartbeat", `{"cpu_cores": 2}`, 200, `"status":"active".*"leader":"` + server.Addr},
		{joinToken, "POST", "/agents/" + plain + "/assignments/absent/status", `{"status": "running"}`, 404, "not found"},
		{joinToken, "GET", "/agents/" + plain + "/orders", "", 403, "its key"},
		{clusterToken, "DELETE", "/agents/" + plain, "", 200, ""},
		{clusterToken, "GET", "/cluster/version", "", 200, `"protocol_version":1`},
		{clusterToken, "POST", "/cluster/step-down", "", 400, "no other server"},
		{clusterToken, "POST", "/cluster/propose", `{"changes": [{"key": "row.absent/1", "value": {}}]}`, 400, "does not know"},
		{clusterToken, "POST", "/cluster/propose", `{"changes": [{"key": "row.policies/[\"a\",\"b\"]", "value": {"source": "a", "target": "b", "action": "deny", "created_at": 1}}]}`, 200, "proposed"},
		{clusterToken, "GET", "/v1/policies", "", 200, `"source":"a"`},
		{auditor, "DELETE", "/v1/policies/a/b", "", 403, "lacks the scope"},
		{auditor, "GET", "/v1/audit?limit=1", "", 200, `"actor":"auditor","action":"policy_delete","target":"a/b","outcome":"denied"`},
		{clusterToken, "POST", "/apps/apply", "@" + swelling, 413, "7 MiB"},
		{clusterToken, "POST", "/v1/services/web/reconcile", "", 400, "yoq drain"},
		{clusterToken, "PUT", "/cluster/blobs/sha256:" + strings.Repeat("0", 64), "other", 400, "digest"},
	} {
		if status, answer := r.call(server, c.token, c.method, c.path, c.body); status != c.status || !regexp.MustCompile(c.answer).MatchString(answer) {
			t.Errorf("%s %s gave %d %s", c.method, c.path, status, answer)
		}
	}

	if _, err := get("http://"+server.Addr+":7700/health", ""); err == nil || !strings.Contains(err.Error(), "only from loopback") {
		t.Errorf("plain HTTP from elsewhere gave %v", err)
	}
	status, answer := r.call(server, clusterToken, "GET", "/cluster/ca", "")
	ca := decoded[struct {
		PEM string `json:"cert_pem"`
	}](t, answer)
	check(t, os.WriteFile(filepath.Join(r.Work, "ca.pem"), []byte(ca.PEM), 0o644))
	if got := r.Output(r.Command("curl", "-sS", "--cacert", "ca.pem", "https://"+server.Addr+":7700/health")); status != http.StatusOK || got != `{"status":"ok"}` {
		t.Errorf("curl got %s", got)
	}

	r.Setenv("YOQ_API_TOKEN", r.yoq("token", "create", "reader", "--scope", "agents:read"))
	r.yoq("nodes")
	r.refused("lacks the scope", "drain", id)
	r.Setenv("YOQ_API_TOKEN", strings.Repeat("0", 64))
	r.refused("does not know this token", "nodes")
	r.Setenv("YOQ_API_TOKEN", clusterToken)
}
