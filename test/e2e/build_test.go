package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/cgi"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/internal/crash"
	"yoq/test/testhost"
)

// writeContext puts files, given as name and content in turn, in the host's
// working directory.
func writeContext(t *testing.T, h *testhost.Host, namesAndContents ...string) {
	t.Helper()
	for i := 0; i < len(namesAndContents); i += 2 {
		check(t, os.WriteFile(filepath.Join(h.Work, namesAndContents[i]), []byte(namesAndContents[i+1]), 0o644))
	}
}

// Python is the image that can set and read capabilities.
const attributesDockerfile = "FROM " + testhost.Python + ` AS made
COPY data /
RUN mkdir -p /t/gone /t/opaque && touch /t/gone/child /t/opaque/old /t/deleted
RUN cd /t && rm -r gone opaque deleted && mkdir opaque && touch opaque/new && cp /data a && ln a b && chown 1000:50 a && \
    python3 -Bc 'import os; os.setxattr("a", "security.capability", bytes([1, 0, 0, 2, 0, 4]) + bytes(14))'
FROM made
COPY --from=made /t /copied
`

func TestBuiltLayersSurviveARegistry(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const name = testhost.RegistryAddr + "/built"
		writeContext(t, h, "Dockerfile", attributesDockerfile, "data", "data")
		h.Yoq("build", "-q", "--push", "-t", name, ".")
		h.Yoq("rmi", name)
		h.Yoq("builder", "prune", "-f")
		const describe = `cd $0; echo */* $(ls); stat -c '%h %u:%g' b; python3 -c 'import os; print(os.getxattr("b", "security.capability").hex()[:12])'`
		for _, dir := range []string{"/t", "/copied"} {
			if got, want := h.Yoq("run", "--rm", name, "sh", "-c", describe, dir), "opaque/new a b opaque\n2 1000:50\n010000020004"; got != want {
				t.Errorf("%s has\n%s\nwant\n%s", dir, got, want)
			}
		}
	})
}

func TestBuildIsReproducibleAsRootAndRootless(t *testing.T) {
	testhost.Run(t, testhost.Config{Rootless: true}, func(t *testing.T, h *testhost.Host) {
		writeContext(t, h, "Dockerfile", attributesDockerfile+"WORKDIR /new\nRUN date -r /data >when\n", "data", "data")
		h.Setenv("SOURCE_DATE_EPOCH", "1700000000")
		digest := func(asRoot bool) string {
			var last string
			for _, args := range [][]string{{"build", "-q", "--network", "none", "-t", "app", "."}, {"inspect", "-f", "{{.RepoDigests}} {{.Created.Unix}}", "app"}} {
				cmd := h.Command("yoq", args...)
				if asRoot {
					cmd.SysProcAttr.Credential, cmd.Env = nil, append(cmd.Env, "YOQ_HOME="+filepath.Join(h.Home, "of-root"))
				}
				last = h.Output(cmd)
			}
			return last
		}
		rootless := digest(false)
		h.Output(h.Command("sh", "-c", "rm data; printf data >data; chmod 644 data; touch -d 2001-01-01 data"))
		if root := digest(true); root != rootless || !strings.HasSuffix(root, " 1700000000") {
			t.Errorf("root built %s, and an ordinary user %s", root, rootless)
		}
	})
}

func TestAddFetches(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var version, requests atomic.Int32
		packed := archive(t, file("", ""), file("unpacked", "from an archive"))
		repository := filepath.Join(h.Work, "served/repo.git")
		h.Output(h.Command("sh", "-ec", `git init -q r; cd r; mkdir sub; echo tracked >sub/file; git add .
			git -c user.name=test -c user.email=test@example.test commit -qm first; git tag v1; git clone -q --bare . $0`, repository))
		git := &cgi.Handler{
			Path: h.Command("git").Path, Args: []string{"http-backend"},
			Env: []string{"GIT_PROJECT_ROOT=" + filepath.Dir(repository), "GIT_HTTP_EXPORT_ALL=1", "GIT_CONFIG_GLOBAL=" + filepath.Join(h.Work, "gitconfig")},
		}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch r.URL.Path {
			case "/moving":
				fmt.Fprint(w, "version ", version.Load())
			case "/pinned.tar":
				requests.Add(1)
				_, _ = w.Write(packed)
			default:
				if _, password, _ := r.BasicAuth(); password != "hunter=2" {
					w.Header().Set("WWW-Authenticate", "Basic")
					w.WriteHeader(http.StatusUnauthorized)
					return
				}
				git.ServeHTTP(w, r)
			}
		}))
		defer server.Close()
		dockerfile := func(checksum [32]byte) string {
			return fmt.Sprintf(`FROM scratch
ADD %s/moving /got/
ADD --unpack --checksum=sha256:%x %[1]s/pinned.tar /got
ADD %[3]s/repo.git#v1:sub /got
ADD --keep-git-dir %[3]s/repo.git /whole
`, server.URL, checksum, strings.Replace(server.URL, "//", "//me:hunter=2@", 1))
		}
		writeContext(t, h, "Dockerfile", dockerfile(sha256.Sum256(packed)), "wrong", dockerfile([32]byte{}), "gitconfig", "[safe]\ndirectory = *\n")
		for want := range int32(2) {
			version.Store(want)
			// The second time, only the file that moved is new.
			if built := h.Try(h.Command("yoq", "build", "-o", "out", ".")); built.Status != 0 || strings.Count(built.Stderr, "CACHED") != 3*int(want) {
				t.Fatalf("%+v", built)
			}
			got := h.Output(h.Command("sh", "-c", "cd out/got; stat -c %a moving; grep . *"))
			if got != fmt.Sprint("600\nfile:tracked\nmoving:version ", want, "\nunpacked:from an archive") || requests.Load() != 1 {
				t.Errorf("after %d requests for the pinned file:\n%s", requests.Load(), got)
			}
		}
		if got := h.Try(h.Command("grep", "-r", "hunter", "out/whole/.git")); got.Status != 1 {
			t.Errorf("the password is in the image: %+v", got)
		}
		if got := h.Try(h.Command("yoq", "build", "-q", "-f", "wrong", ".")); got.Status != 1 || !strings.Contains(got.Stderr, "wrong:3: ADD: "+server.URL+"/pinned.tar has the checksum") {
			t.Errorf("a wrong checksum: %+v", got)
		}
	})
}

func TestStepReachesTheSSHAgent(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		socket := filepath.Join(h.Work, "agent")
		agent, err := net.Listen("unix", socket)
		check(t, err)
		defer agent.Close()
		check(t, os.Chown(socket, h.UID(), -1))
		go func() {
			if conn, err := agent.Accept(); err == nil {
				_, _ = io.Copy(conn, conn)
				conn.Close()
			}
		}()
		writeContext(t, h, "Dockerfile", "FROM "+testhost.Python+`
USER app
RUN --mount=type=ssh,uid=1000,required python3 -c 'import os, socket; s = socket.socket(socket.AF_UNIX); \
    s.connect(os.environ["SSH_AUTH_SOCK"]); s.send(b"keys?"); assert s.recv(9) == b"keys?"'`)
		h.Setenv("SSH_AUTH_SOCK", socket)
		h.Yoq("build", "-q", "--ssh", "default", ".")
	})
}

func TestInterruptedBuild(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		writeContext(t, h, "Dockerfile", "FROM "+testhost.Busybox+"\nRUN touch /kept\nARG NAP=600\nRUN sleep $NAP\n")
		cmd := h.Command("yoq", "build", ".")
		cmd.Env = append(cmd.Env, crash.Variable+"=build.layer")
		if got := h.Try(cmd); got.Status != 137 {
			t.Fatalf("%+v", got)
		}
		for _, interrupt := range []func(build *os.Process){
			func(build *os.Process) { check(t, build.Signal(unix.SIGINT)) },
			func(build *os.Process) { check(t, build.Kill()) },
			func(build *os.Process) {
				check(t, build.Signal(unix.SIGSTOP))
				killOnHost(h, "yoq-supervisor")
				check(t, build.Kill())
			},
		} {
			cmd := h.Command("yoq", "build", ".")
			check(t, cmd.Start())
			h.Eventually(func() error {
				if len(h.Find("sleep 600")) == 0 {
					return os.ErrNotExist
				}
				return nil
			})
			interrupt(cmd.Process)
			if err := cmd.Wait(); err == nil {
				t.Error("an interrupted build succeeded")
			}
			h.CheckNoStrays()
			left, _ := filepath.Glob(filepath.Join(h.State(), "build/*/tmp/*")) // The pattern is well-formed.
			if err := gone(h, "sleep 600"); err != nil || len(left) > 0 {
				t.Errorf("%v; scratch space %v", err, left)
			}
		}
		if got := h.Try(h.Command("yoq", "build", "--build-arg", "NAP=0", ".")); got.Status != 0 || strings.Count(got.Stderr, "CACHED") != 1 {
			t.Errorf("the next build: %+v", got)
		}
	})
}

// Without its tracer a step is refused files that are there, and what it makes of that must not be kept.
func TestBuildFailsWithItsTracer(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		writeContext(t, h, "Dockerfile", "FROM "+testhost.Busybox+"\nRUN sleep 600; true\n")
		for range 2 {
			cmd, output := h.Command("yoq", "build", "."), new(strings.Builder)
			cmd.Stderr = output
			check(t, cmd.Start())
			h.Eventually(func() error {
				if len(h.Find("sleep 600")) == 0 {
					return os.ErrNotExist
				}
				return nil
			})
			h.Kill(unix.SIGKILL, "yoq-tracer")
			h.Kill(unix.SIGKILL, "sleep 600")
			if cmd.Wait() == nil || !strings.Contains(output.String(), "the tracer has died") {
				t.Fatal(output)
			}
		}
	})
}

func TestParallelBuildsBesideRemoval(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		writeContext(t, h, "Dockerfile", "FROM "+testhost.Busybox+"\nRUN echo shared >/a\nARG N\nRUN echo $N >>/a\nFROM scratch\nCOPY --from=0 /a /\n")
		var builds, removal sync.WaitGroup
		var done atomic.Bool
		removal.Go(func() {
			for i := 0; i < 500 && !done.Load(); i++ {
				h.Try(h.Command("yoq", "rmi", "-f", testhost.Busybox))
				h.Try(h.Command("yoq", "builder", "prune", "-f"))
			}
		})
		for n := range 4 {
			builds.Go(func() {
				got := h.Try(h.Command("yoq", "build", "-q", "--build-arg", fmt.Sprint("N=", n), "-o", fmt.Sprint("out", n), "."))
				if content, _ := os.ReadFile(filepath.Join(h.Work, fmt.Sprint("out", n), "a")); string(content) != fmt.Sprintln("shared\n"+fmt.Sprint(n)) {
					t.Errorf("build %d made %q: %+v", n, content, got)
				}
			})
		}
		builds.Wait()
		done.Store(true)
		removal.Wait()
	})
}

func TestBuildOnATerminal(t *testing.T) {
	testhost.Run(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		writeContext(t, h, "Dockerfile", "FROM "+testhost.Busybox+"\nRUN echo live $((6*7)); sleep 600\n")
		terminal := h.StartInTerminal(h.Command("yoq", "build", "."), 24, 100)
		terminal.Expect(`done +\d+\.\d\ds  FROM `)
		terminal.Expect(`\(the instruction is new\)\r\n   \| live 42`)
		terminal.Type("\x03")
		if got := terminal.Wait(); got.Status != 130 {
			t.Errorf("%+v", got)
		}
	})
}
