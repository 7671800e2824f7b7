//go:build bench

package bench

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

const (
	nginxPrologue = "daemon off; error_log stderr; events { worker_connections 1024; } http { access_log off; keepalive_requests 100000000; "
	nginxBackend  = nginxPrologue + `server { listen 80; return 200 "hello\n"; } }`
	// It adds the headers that the router does.
	nginxProxy = "worker_processes %d; pid proxy.pid; " + nginxPrologue + `
		client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
		upstream web { server %s:80; keepalive 64; keepalive_requests 100000000; }
		server { listen 127.0.0.1:%d reuseport; location / {
			proxy_pass http://web; proxy_http_version 1.1; proxy_set_header Connection "";
			proxy_set_header Host $host; proxy_set_header X-Forwarded-Host $host;
			proxy_set_header X-Forwarded-For $remote_addr; proxy_set_header X-Forwarded-Proto $scheme;
		} } }`
)

// TestRouter sends small requests over kept connections, through each proxy to the same container.
// Only as root can nginx reach that from the host. It gets the better of one and two workers.
func TestRouter(t *testing.T) {
	testhost.Run(t, benchHost, func(t *testing.T, h *testhost.Host) {
		check(t, os.WriteFile(filepath.Join(h.Work, "backend.conf"), []byte(nginxBackend), 0o644))
		check(t, os.WriteFile(filepath.Join(h.Work, "manifest.toml"), fmt.Appendf(nil, `
			[service.web]
			image = %q
			container_name = "web"
			command = ["nginx", "-c", "/backend.conf"]
			volumes = ["./backend.conf:/backend.conf"]
			ports = ["8080:80"]
			http_proxy.host = "web.test"`, testhost.Nginx), 0o644))
		h.Yoq("up", "-d")
		defer h.Yoq("down")

		backend := h.Yoq("inspect", "-f", "{{.NetworkSettings.IPAddress}}", "web")
		nginx := func(workers int) turn {
			dir := t.TempDir()
			check(t, os.WriteFile(filepath.Join(dir, "proxy.conf"), fmt.Appendf(nil, nginxProxy, workers, backend, 9000+workers), 0o644))
			cmd := exec.Command("nginx", "-e", "stderr", "-p", dir, "-c", "proxy.conf")
			cmd.Stderr = t.Output()
			check(t, cmd.Start())
			t.Cleanup(func() { _, _ = cmd.Process.Signal(unix.SIGTERM), cmd.Wait() })
			return wrkTurn(t, h, 9000+workers)
		}
		results := takeTurns(11, wrkTurn(t, h, 17080), nginx(1), nginx(2))
		reportRates(t, thousands, results[0], "nginx", better(results[1], results[2]), 0.5)
	})
}

func wrkTurn(t *testing.T, h *testhost.Host, port int) turn {
	target := []string{"-H", "Host: web.test", fmt.Sprint("http://127.0.0.1:", port)}
	h.Eventually(func() error { return h.Command("curl", append([]string{"-fs"}, target...)...).Run() })
	return func() float64 {
		report := h.Output(h.Command("wrk", append([]string{"-t1", "-c32", "-d1s"}, target...)...))
		if strings.Contains(report, "Non-2xx") || strings.Contains(report, "Socket errors") {
			t.Fatal(report)
		}
		rate, err := strconv.ParseFloat(regexp.MustCompile(`Requests/sec:\s*(\S+)`).FindStringSubmatch(report)[1], 64)
		check(t, err)
		return rate
	}
}
