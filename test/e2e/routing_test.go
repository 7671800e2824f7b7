package e2e

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// routedManifest has a service that keeps its connections open, so that the router's pool is in play.
func routedManifest(version int, strategy, more string) string {
	return fmt.Sprintf(`
		[service.web]
		IMAGE
		command = ["nc", "-ll", "-p", "80", "-e", "sh", "-c", '''
			while read -r line; do
				case $line in GET*|POST*) set -- $line; body="%d $2";; ?) printf 'HTTP/1.1 200 OK\r\nContent-Length: %%d\r\n\r\n%%s' $${#body} "$body";; esac
			done''']
		replicas = 2
		ports = ["8080:80"]
		rollout = { strategy = %q, drain_timeout = "1h" }
		http_routes.all = { host = "web.test" }
		http_routes.api = { host = "web.test", path_prefix = "/api", rewrite_prefix = "/v2" }
		%s
	`, version, strategy, more)
}

func writeSelfSigned(t *testing.T, path string, domains ...string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	template := &x509.Certificate{DNSNames: domains, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = domains[0]
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, err)
	check(t, os.WriteFile(path+".crt", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o644))
	check(t, os.WriteFile(path+".key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o644))
}

func TestRouting(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const proxy = "127.0.0.1:17080"
		curl := func(want string, args ...string) {
			t.Helper()
			if got := h.Output(h.Command("curl", append([]string{"-sS", "-H", "Host: web.test"}, args...)...)); got != want {
				t.Fatalf("curl %q: got %q, not %q", args, got, want)
			}
		}
		refused := func(pattern string, args ...string) {
			t.Helper()
			if result := h.Try(h.Command("yoq", args...)); result.Status != 1 || !regexp.MustCompile(pattern).MatchString(result.Stderr) {
				t.Fatalf("yoq %q: %+v", args, result)
			}
		}

		// A taken port is named before anything starts, and by status if that is skipped.
		squatter, err := net.Listen("tcp", proxy)
		check(t, err)
		writeManifest(t, h, routedManifest(0, "rolling", ""))
		const taken = proxy + " for routes: the port is in use"
		refused(taken, "up", "-d")
		expectContainers(t, h)
		refused(taken, "up", "-d", "--skip-preflight")
		eventuallyMatches(h, "(?s)degraded.*"+taken, "yoq", "status")
		check(t, squatter.Close())
		h.Yoq("up", "-d")
		curl("0 /a", proxy+"/a")
		curl("0 /v2/users?all 2", "--http2", "-w", " %{http_version}", proxy+"/api/users?all")
		curl("0 /a", "--http2-prior-knowledge", proxy+"/a")

		// Any command replaces a monitor that was killed.
		installed := filepath.Join(h.Work, "installed")
		install := func() {
			program, err := os.ReadFile(h.Command("yoq").Path)
			check(t, err)
			check(t, os.WriteFile(installed+".new", program, 0o755))
			check(t, os.Rename(installed+".new", installed))
		}
		install()
		h.Kill(unix.SIGKILL, "yoq-monitor")
		h.Output(h.Command(installed, "status"))
		curl("0 /a", proxy+"/a")

		// With an hour to drain, a rollout ends only if the router lets go of its connections.
		script := filepath.Join(h.Work, "pace.lua")
		check(t, os.WriteFile(script, fmt.Appendf(nil, `wrk.method = "POST"; wrk.headers = { Host = "web.test" }; function delay() return %s end`,
			cmp.Or(os.Getenv("YOQ_TEST_PACE_MS"), "10")), 0o644))
		stop := startLoad(t, exec.Command, script, "http://"+proxy)
		for i, strategy := range []string{"rolling", "blue_green"} {
			writeManifest(t, h, routedManifest(i+1, strategy, ""))
			h.Yoq("up", "-d")
			curl(fmt.Sprint(i+1, " /"), proxy)
		}

		// A newer program's monitor takes the listeners, and the old one ends with its last request.
		slow, err := net.Dial("tcp", proxy)
		check(t, err)
		defer slow.Close()
		_, err = io.WriteString(slow, "GET /slow HTTP/1.1\r\n")
		check(t, err)
		old := h.Find("yoq-monitor")
		install()
		h.Yoq("service", "drain", "app-web-1") // Any change has it look.
		h.Eventually(func() error {
			if n := len(h.Find("yoq-monitor")); n != 2 {
				return fmt.Errorf("%d monitors run", n)
			}
			return nil
		})
		h.Yoq("status")
		_, err = io.WriteString(slow, "Host: web.test\r\n\r\n")
		check(t, err)
		answer, err := io.ReadAll(slow)
		if check(t, err); !strings.HasSuffix(string(answer), "Connection: close\r\n\r\n2 /slow") {
			t.Errorf("the old monitor answered %q", answer)
		}
		h.Eventually(func() error {
			if now := h.Find("yoq-monitor"); len(now) != 1 || now[0].PID == old[0].PID {
				return fmt.Errorf("the monitors are %v", now)
			}
			return nil
		})
		stop()

		// TLS has reserved ports, until they are moved.
		writeManifest(t, h, routedManifest(2, "blue_green", `tls.domain = "web.test"`))
		https, plain := "443", "80"
		if h.Rootless {
			refused(`\[::\]:443 for TLS: the port is reserved for root; .*--https PORT`, "up", "-d")
			https, plain = "8443", "8000"
			h.Yoq("network", "config", "--https", https, "--http", plain)
		}
		pair := filepath.Join(h.Work, "web")
		writeSelfSigned(t, pair, "web.test")
		h.Yoq("cert", "install", "web.test", "--cert", pair+".crt", "--key", pair+".key")
		h.Yoq("up", "-d")
		curl("2 /v2 2", "-L", "-w", " %{http_version}", "--cacert", pair+".crt",
			"--resolve", "web.test:"+https+":127.0.0.1", "--resolve", "web.test:"+plain+":127.0.0.1", "http://web.test:"+plain+"/api")

		refused(`^yoq: listen on 127.0.0.1:8080 for routes: app/web publishes that port`, "network", "config", "--http-proxy", "8080")
		refused(`^yoq: --http-proxy: "web" is not an address`, "network", "config", "--http-proxy", "web")
		curl("2 /", proxy)
		h.Yoq("network", "config", "--http-proxy", "0.0.0.0:9000")
		if got := h.Output(h.OutsideCommand("curl", "-sS", "-H", "Host: web.test", testhost.HostAddr+":9000")); got != "2 /" {
			t.Errorf("from outside: %q", got)
		}
		startServe(t, h, "--http-proxy-port", "9001")
		curl("2 /", "127.0.0.1:9001")
		h.Kill(unix.SIGTERM, "yoq serve")
		eventuallyMatches(h, "^2 /$", "curl", "-s", "-H", "Host: web.test", "127.0.0.1:9000")

		h.Yoq("down")
		if result := h.Try(h.Command("curl", "-s", "127.0.0.1:9000")); result.Status != 7 {
			t.Errorf("after down: %+v", result)
		}
	})
}
