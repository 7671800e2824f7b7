//go:build full

package e2e

import (
	"strings"
	"testing"

	"yoq/test/testhost"
)

// These are the manual's blocks that need more than a script has: a terminal, a driver, or several machines.

func mustExample(t *testing.T, h *testhost.Host, page string, number int, replacements ...string) string {
	t.Helper()
	script, err := example(h, page, number, replacements...)
	check(t, err)
	return script
}

func TestLongManualDashboard(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		term := h.StartInTerminal(h.Command("bash", "-c", "exec "+mustExample(t, h, "docs/dashboard.md", 1)), 24, 200)
		term.Expect(`Dashboard: http://127.0.0.1:7700/#token=[0-9a-f]+`)
		term.Type("\x03")
		expectEnd(t, term, 0)
	})
}

func TestLongManualGPUs(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		installDriver(t, h)
		h.Yoq("pull", "-q", testhost.Debian)
		h.Yoq("tag", testhost.Debian, "pytorch/pytorch")
		run := func(script string) string { return h.Output(h.Command("bash", "-exc", script)) }
		wantMatch(t, run(mustExample(t, h, "docs/gpus.md", 1)), `(?s)GPU3.*\nlinked\n.*nvlink`)
		// The stand-in lets anyone change its GPUs.
		wantMatch(t, run(mustExample(t, h, "docs/gpus.md", 2, "sudo ", "")), `(?s)3g.20gb.*\nMIG-u01\nlinked`)
	})
}

// TestLongManualCluster runs each line on the machines that its comment names.
func TestLongManualCluster(t *testing.T) {
	onCluster(t, func(t *testing.T, h *testhost.Host) {
		r := &rig{Host: h, t: t}
		first, second, third, agent := r.add("server1", false), r.add("server2", false), r.add("server3", true), r.add("agent", false)
		block := mustExample(t, h, "docs/cluster.md", 1, "10.0.0.1", first.Addr, "10.0.0.2", second.Addr, "10.0.0.3", third.Addr)
		exports, commands, _ := strings.Cut(strings.TrimSpace(block), "\n\n")
		for _, name := range []string{"YOQ_JOIN_TOKEN", "YOQ_API_TOKEN"} {
			h.Setenv(name, h.Output(h.Command("bash", "-ec", exports+"\nprintenv "+name)))
		}
		lines := strings.Split(commands, "\n")
		if len(lines) != 3 {
			t.Fatalf("want a line for servers, one for agents and one for a client:\n%s", commands)
		}

		start := func(m *member, line string) {
			command, _, _ := strings.Cut(line, "#")
			m.args = strings.Fields(command)[1:]
			m.start()
		}
		start(first, lines[0])
		start(second, strings.NewReplacer("--id 1", "--id 2", "2@"+second.Addr, "1@"+first.Addr).Replace(lines[0]))
		start(third, strings.NewReplacer("--id 1", "--id 3", "3@"+third.Addr, "1@"+first.Addr).Replace(lines[0]))
		start(agent, lines[1])
		eventuallyMatches(h, `agent +\S+ +active`, "yoq", "nodes", "--server", first.Addr)

		writeManifest(t, h, "[service.web]\nIMAGE\ncommand = [\"httpd\", \"-f\"]\n")
		h.Output(h.Command("bash", "-ec", lines[2]))
		wantMatch(t, strings.Join(agent.running(), ""), `^app-web-1 `)
	})
}
