package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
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

const (
	joinToken    = "mv4Qe8rLx2Kp9ZtB7cWn5HsJ3dYfG6aU"
	clusterToken = "5d1c7be0a94f3382c6e1f07d49ab25c8e3706f1d92b84ac57e0d3f6b18c94a27"
)

// A rig is a cluster of real processes on machines of their own. The test's host is its client.
type rig struct {
	*testhost.Host
	t               *testing.T
	servers, agents []*member
}

// A member is a machine, and the one long command that it runs.
type member struct {
	*testhost.Machine
	t    *testing.T
	args []string
	cmd  *exec.Cmd
	log  string
}

// onCluster runs a test whose client is an ordinary user.
func onCluster(t *testing.T, test func(*testing.T, *testhost.Host)) {
	testhost.Run(t, testhost.Config{Rootless: true, Offline: true, Timeout: 12 * testhost.Patience}, test)
}

// startCluster has the last of the servers and of the agents rootless, if there are three.
func startCluster(t *testing.T, h *testhost.Host, servers, agents int, flags ...string) *rig {
	r := &rig{Host: h, t: t}
	h.Setenv("YOQ_JOIN_TOKEN", joinToken)
	h.Setenv("YOQ_API_TOKEN", clusterToken)
	var peers []string
	for i := 1; i <= servers; i++ {
		r.servers = append(r.servers, r.add(fmt.Sprint("server", i), i == 3))
		peers = append(peers, fmt.Sprint(i, "@", r.servers[i-1].Addr))
	}
	for i, s := range r.servers {
		s.args = append([]string{"init-server", "--id", fmt.Sprint(i + 1), "--peers", strings.Join(peers, ",")}, flags...)
		s.start()
	}
	r.awaitWell(servers) // So they have the first numbers.
	for i := 1; i <= agents; i++ {
		r.join(i == 3, false)
	}
	r.awaitWell(servers + agents)
	return r
}

// join starts the next agent.
func (r *rig) join(rootless, delegated bool) {
	n := len(r.agents) + 1
	a := r.add(fmt.Sprint("agent", n), rootless)
	a.args = []string{"join", r.servers[n%len(r.servers)].Addr, "--role", "agent", "--cpus", "16", "--labels", "name=" + a.Name}
	if r.agents = append(r.agents, a); delegated {
		a.Delegate()
	}
	a.start()
}

func (r *rig) add(name string, rootless bool) *member {
	m := &member{Machine: r.AddMachine(name, rootless), t: r.t, log: filepath.Join(r.Home, name+".log")}
	r.t.Cleanup(func() {
		if log, _ := os.ReadFile(m.log); r.t.Failed() {
			r.t.Logf("%s, at %s, logged:\n%s", name, m.Addr, log[max(0, len(log)-5000):])
		}
	})
	return m
}

func (m *member) start() {
	log, err := os.OpenFile(m.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o666)
	check(m.t, err)
	defer log.Close()
	m.cmd = m.Command("yoq", append(m.args, "--log-format", "text")...)
	m.cmd.Stdout, m.cmd.Stderr = log, log
	m.Start(m.cmd)
}

func (m *member) stop(signal unix.Signal) {
	m.t.Helper()
	check(m.t, m.cmd.Process.Signal(signal))
	if err := m.cmd.Wait(); signal == unix.SIGTERM {
		check(m.t, err)
	}
}

// killKeeper reaches no other machine's, as each has its own PID namespace.
func (m *member) killKeeper() {
	m.t.Helper()
	if result := m.Try(m.Command("pkill", "-KILL", "-f", "^yoq-keeper")); result.Status != 0 {
		m.t.Fatalf("%s has no keeper: %+v", m.Name, result)
	}
}

// running lists the containers on the machine itself, as "NAME ID".
func (m *member) running() []string {
	return slices.Sorted(strings.Lines(strings.TrimLeft(m.Yoq("ps", "--format", "{{.Names}} {{.ID}}")+"\n", "\n")))
}

func (r *rig) command(args ...string) *exec.Cmd {
	var servers []string
	for _, s := range r.servers {
		servers = append(servers, s.Addr)
	}
	return r.Command("yoq", append(args, "--server", strings.Join(servers, ","))...)
}

// yoq runs a command with --server.
func (r *rig) yoq(args ...string) string {
	r.t.Helper()
	return r.Output(r.command(args...))
}

func (r *rig) refused(reason string, args ...string) {
	r.t.Helper()
	if result := r.Try(r.command(args...)); result.Status == 0 || !regexp.MustCompile(reason).MatchString(result.Stderr) {
		r.t.Errorf("%q ended with %+v, not %q", args, result, reason)
	}
}

func (r *rig) await(pattern string, args ...string) {
	r.t.Helper()
	eventuallyMatches(r.Host, pattern, "yoq", r.command(args...).Args[1:]...)
}

func decoded[T any](t *testing.T, text string) (document T) {
	t.Helper()
	check(t, json.Unmarshal([]byte(text), &document))
	return document
}

// leader returns the server that says that it is.
func (r *rig) leader() (leader *member) {
	r.t.Helper()
	r.Eventually(func() error {
		for _, leader = range r.servers {
			if strings.Contains(r.Try(r.Command("yoq", "cluster", "status", "--server", leader.Addr)).Stdout, "is a leader") {
				return nil
			}
		}
		return fmt.Errorf("no server leads")
	})
	return leader
}

// awaitWell returns once so many nodes have the overlay, and hear each other.
func (r *rig) awaitWell(nodes int) {
	r.t.Helper()
	r.Eventually(func() error {
		status, answer := r.call(r.servers[0], clusterToken, "GET", "/agents/info", "")
		if status != http.StatusOK || strings.Count(answer, `"overlay"`) != nodes || strings.Contains(answer, "unreached") {
			return fmt.Errorf("the nodes are %s", answer)
		}
		// Otherwise programs that the verifier refuses would pass, as nftables takes over.
		rooted := slices.DeleteFunc(slices.Concat(r.servers, r.agents), func(m *member) bool { return m.Rootless })
		if strings.Count(answer, `"fullest_bpf_map"`) != len(rooted) {
			return fmt.Errorf("not all %d nodes of root's have BPF: %s", len(rooted), answer)
		}
		return nil
	})
}

// call makes a plain request on a server's own loopback.
func (r *rig) call(s *member, token, method, path, body string) (status int, answer string) {
	r.t.Helper()
	result := s.Try(s.Command("curl", "-s", "-m", "20", "-w", "\n%{http_code}", "-X", method, "-H", "Authorization: Bearer "+token, "-d", body, "localhost:7700"+path))
	end := strings.LastIndexByte(result.Stdout, '\n')
	_, _ = fmt.Sscan(result.Stdout[end:], &status) // It stays 0 if there is no answer.
	return status, result.Stdout[:end]
}

// holders returns the agents that run a container whose name starts so, each with that container's id.
func (r *rig) holders(prefix string) map[*member]string {
	found := map[*member]string{}
	for _, a := range r.agents {
		for _, line := range a.running() {
			if strings.HasPrefix(line, prefix) {
				found[a] = strings.Fields(line)[1]
			}
		}
	}
	return found
}

func (r *rig) holder(prefix string) (*member, string) {
	r.t.Helper()
	for a, id := range r.holders(prefix) {
		return a, id
	}
	r.t.Fatal("no agent runs", prefix)
	return nil, ""
}

// get asks over a new connection.
func get(url, host string) (string, error) {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return "", err
	}
	request.Host, request.Close = host, true
	response, err := (&http.Client{Timeout: testhost.Patience}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s answers %s: %s", url, response.Status, body)
	}
	return strings.TrimSpace(string(body)), err
}

func (r *rig) awaitAnswer(url, host, pattern string) {
	r.t.Helper()
	r.Eventually(func() error {
		answer, err := get(url, host)
		if err == nil && !regexp.MustCompile(pattern).MatchString(answer) {
			err = fmt.Errorf("%s answers %q, not %q", url, answer, pattern)
		}
		return err
	})
}
