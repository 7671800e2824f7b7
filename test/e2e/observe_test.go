package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/netns"
	"yoq/test/testhost"
)

const observedApp = `
	[service.web]
	IMAGE
	command = ["sleep", "600"]
	ports = ["8080:80"]
	health_check = { type = "http", port = 80, path = "/health", interval = 1, retries = 1 }
	rollout = { health_check_timeout = 0 }
	alerts = { latency_p99_ms = 100, error_rate_percent = 10, memory_percent = 0, interval = 1, webhook = "HOOK" }
	http_routes.'-A.b_' = { host = "web.test", mirror_service = "hog", circuit_breaker_threshold = 10 }

	[service.hog]
	IMAGE
	command = ["sh", "-c", """
		dd if=/dev/zero bs=24M count=1 | sleep 600 &
		until [ -e /calm ]; do i=0; while [ $((i += 1)) -lt 2000 ]; do :; done; usleep 100000; done
		kill $!; exec sleep 600"""]
	ports = ["8081:80"]
	alerts = { cpu_percent = 0.5, memory_percent = 4, interval = 1, severity = "critical", webhook = "HOOK" }

	[service.flaky]
	IMAGE
	command = ["sh", "-c", "[ -e /once ] && exec sleep 600; touch /once; exit 1"]
	restart = "always"
	tls = { peer = "warn" }
	alerts = { restart_count = 1, latency_p99_ms = 1, interval = 1, webhook = "HOOK" }`

// A hook records what a webhook is told. It refuses the first request.
type hook struct {
	mu    sync.Mutex
	heard map[string]string // by service, metric and severity: the states in order
}

func (k *hook) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	k.mu.Lock()
	defer k.mu.Unlock()
	var n struct{ Service, Metric, Severity, State string }
	if err := json.NewDecoder(r.Body).Decode(&n); err != nil || k.heard == nil {
		k.heard = map[string]string{}
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	k.heard[n.Service+" "+n.Metric+" "+n.Severity] += n.State + ";"
}

// await demands states of the five alerts that come and go, and lasting of the one that always fires.
func (k *hook) await(h *testhost.Host, states, lasting string) {
	want := map[string]string{
		"hog cpu_percent critical": states, "hog memory_percent critical": states, "flaky restart_count warning": states,
		"web latency_p99_ms warning": states, "web error_rate_percent warning": states, "web memory_percent warning": lasting,
	}
	h.Eventually(func() error {
		k.mu.Lock()
		defer k.mu.Unlock()
		if !maps.Equal(k.heard, want) {
			return fmt.Errorf("the webhook heard %v, not %v", k.heard, want)
		}
		return nil
	})
}

// A moodyServer answers in a container's place. Until it is mended it is slow, and mostly fails.
type moodyServer struct {
	mended, sick atomic.Bool
	requests     atomic.Int64
}

func (m *moodyServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/" && !m.mended.Load() {
		if time.Sleep(200 * time.Millisecond); m.requests.Add(1)%8 != 0 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	} else if m.sick.Load() {
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// listenIn opens port 80 in a container's network.
func listenIn(t *testing.T, h *testhost.Host, container string) (listener net.Listener) {
	ns, err := os.Open("/proc/" + h.Yoq("inspect", "-f", "{{.State.Pid}}", container) + "/ns/net")
	check(t, err)
	defer ns.Close()
	check(t, netns.Do(ns, func() (err error) {
		listener, err = net.Listen("tcp4", ":80")
		return err
	}))
	return listener
}

func serveIn(t *testing.T, h *testhost.Host, container string, handler http.Handler) {
	server := &httptest.Server{Listener: listenIn(t, h, container), Config: &http.Server{Handler: handler}}
	server.Start()
	t.Cleanup(server.Close)
}

// browse sends the router requests until stop is called, or two minutes' worth.
func browse(t *testing.T) (stop func()) {
	var done atomic.Bool
	var client sync.WaitGroup
	client.Go(func() {
		for i := 0; i < 1200 && !done.Load(); i++ {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1:17080/", nil)
			req.Host = "web.test"
			if resp, err := http.DefaultClient.Do(req); err == nil { // There is no router while there is no monitor.
				_, _ = io.Copy(io.Discard, resp.Body)
				_ = resp.Body.Close()
			}
			time.Sleep(100 * time.Millisecond)
		}
	})
	return func() {
		done.Store(true)
		client.Wait()
	}
}

// awaitAnswer waits until a GET's answer has a match for each pattern, and returns it.
func awaitAnswer(h *testhost.Host, s *server, path string, patterns ...string) (answer string) {
	h.Eventually(func() error {
		answer = s.Do("GET", path, "")
		if i := slices.IndexFunc(patterns, func(p string) bool { return !regexp.MustCompile("(?m)" + p).MatchString(answer) }); i >= 0 {
			return fmt.Errorf("%s has no match for %s in\n%s", path, patterns[i], answer)
		}
		return nil
	})
	return answer
}

func TestAlertsAndMetrics(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var told hook
		webhook := httptest.NewServer(&told)
		defer webhook.Close()
		writeManifest(t, h, strings.ReplaceAll(observedApp, "HOOK", webhook.URL+"/s3cret"))
		up := h.Try(h.Command("yoq", "up", "-d"))
		if dead := regexp.MustCompile(`\w+: the alert on \w+ can never fire`).FindAllString(up.Stderr, -1); up.Status != 0 ||
			!slices.Equal(dead, []string{"flaky: the alert on latency_p99_ms can never fire"}) {
			t.Fatalf("up gave %+v", up)
		}
		var web moodyServer
		serveIn(t, h, "app-web-1", &web)
		stopBrowsing := browse(t)
		defer stopBrowsing()
		told.await(h, "firing;", "firing;")
		if status := h.Yoq("status"); !regexp.MustCompile(`hog: memory_percent is firing \(critical\): [\d.]+, against a threshold of 4, `).MatchString(status) {
			t.Errorf("status shows no alert:\n%s", status)
		}

		s := startServe(t, h)
		h.Yoq("policy", "deny", "flaky", "web")
		h.Yoq("exec", "hog", "wget", "-qO-", "http://web/health")
		h.Yoq("exec", "flaky", "sh", "-c", "timeout 0.1 nc web 80 & wait")
		checkReads(t, h, s)
		checkPrometheus(t, h, s)

		// A new monitor does not tell again of what is firing, and does tell of its end.
		h.Kill(unix.SIGKILL, "yoq-monitor")
		h.Yoq("ps")
		awaitAnswer(h, s, "/v1/metrics?format=prometheus", `^yoq_health_checker_checks_total\{kind="completed"\} [2-9]`)
		web.mended.Store(true)
		h.Yoq("exec", "hog", "touch", "/calm")
		h.Yoq("restart", "-t", "0", "app-flaky-1")
		told.await(h, "firing;resolved;", "firing;")
		stopBrowsing()

		web.sick.Store(true)
		awaitAnswer(h, s, "/v1/metrics?format=prometheus",
			`^yoq_service_endpoint_flaps_total\{service="web".*\} [1-9]`, `^yoq_service_zero_backends_total\{service="web".*\} [1-9]`,
			`^yoq_service_degraded\{service="web".*\} 1`, `^yoq_service_health_status\{service="web".*"unhealthy"\} 1`,
			`^yoq_service_alert_firing\{service="hog".*"cpu_percent"\} 0`)
		awaitAnswer(h, s, "/v1/status?mode=service_rollout", `"blockers":\["web.app.yoq has no endpoint`, `"detail":"app-web-1 is unhealthy"`)

		h.Yoq("policy", "rm", "flaky", "web")
		h.Yoq("down", "--volumes")
		told.await(h, "firing;resolved;", "firing;resolved;")
		log, err := os.ReadFile(filepath.Join(h.Runtime, "yoq.log"))
		if check(t, err); !strings.Contains(string(log), "it answered 503; trying again") || strings.Contains(string(log), "s3cret") {
			t.Errorf("the log has\n%s", log)
		}
	})
}

func checkReads(t *testing.T, h *testhost.Host, s *server) {
	// An ordinary user has neither a cgroup here, nor BPF.
	psi, io, bpfMaps, storage := `null`, `null`, `^\[\]$`, `^\[\]$`
	if !h.Rootless {
		io, bpfMaps, storage = `\d+`, `"name":"endpoints","used":[34],"max":\d+,"pct":0\.\d`, `"container":"app-web-1","cgroup_id":[1-9]`
		if _, err := os.ReadFile("/proc/pressure/cpu"); err == nil {
			psi = `[\d.]+`
		}
	}
	for path, patterns := range map[string][]string{
		"/v1/status": {
			`"name":"hog","kind":"service","status":"running","health":null,"running":1,"desired":1,"cpu_pct":[\d.]+,"memory_bytes":\d{8},`,
			`"alerts":\[\{"app":"app","service":"hog","metric":"cpu_percent","threshold":0.5,"current":[\d.]+,"severity":"critical","state":"firing"`,
			fmt.Sprintf(`"psi_cpu_some":%s,"psi_cpu_full":%[1]s,"psi_mem_some":%[1]s,"psi_mem_full":%[1]s,"cpu_secs":[\d.]+,"io_read_bytes":%s,`, psi, io),
		},
		"/v1/status/bpf":              {bpfMaps},
		"/v1/metrics?mode=storage_io": {storage},
		"/v1/metrics?mode=gpu":        {`^\{"gpu_metrics":\[\]\}$`},
		"/v1/metrics?service=app/hog": {`^\[\{"service":"hog.app.yoq","container":"app-hog-1","ip":"[\d.]+","packets":[1-9]\d*,"bytes":\d+\}\]$`},
		"/v1/metrics?mode=drops":      {`"reason":"policy","packets":[1-9]\d*,"from_app":"app","from_service":"flaky"`},
		"/v1/metrics?mode=pairs&service=web": {
			`"port":80,"connections":1,[^}]*"denied":0,"from_app":"app","from_service":"hog","to_app":"app","to_service":"web"`,
			`"denied":[1-9]\d*,"from_app":"app","from_service":"flaky"`, `"from":"host"[^}]*"from_app":null,"from_service":null`,
		},
		"/v1/services": {`"service_name":"flaky".*"service_name":"hog".*"service_name":"web"`},
		"/v1/services/web": {
			`"vip_address":"10.43\.`, `"http_proxy":\{"name":"-A.b_"`,
			`"total_endpoints":1,"eligible_endpoints":1,"healthy_endpoints":1,"draining_endpoints":0,"last_reconcile_status":"succeeded"`,
		},
		"/v1/services/web.app.yoq/endpoints": {`"port":80,"weight":1,"admin_state":"active".*"observed_health":"healthy","eligible":true,"readiness_required":true,"last_transition_at":\d`},
		"/v1/services/flaky/endpoints":       {`"generation":2,.*"observed_health":null`},
		"/v1/services/web/proxy-routes": {
			`"backend_services":\[\{"service":"web","weight":100\}\],"mirror_service":"hog"`, `"traffic":\{[^}]*"responses_5xx_total":[1-9]`,
			`"mirror_backend_traffic":\[\{"backend_service":"hog","requests_total":[1-9]`,
		},
		"/v1/status?mode=service_discovery": {
			`"health_checker":\{"running":true,"tracked_endpoints":1,`, `"listener":\{"enabled":true,"running":true,[^}]*"port":17080`,
			`"service":"web","traffic_role":"primary","backend_service":"web","requests_total":[1-9]`, `"discovery_readiness":\{"ready":true`,
		},
	} {
		awaitAnswer(h, s, path, patterns...)
	}
	for path, want := range map[string]int{
		"/v1/services/nope": 404, "/v1/services/nope/endpoints": 404, "/v1/metrics?service=nope": 404,
		"/v1/status?mode=nope": 400, "/v1/metrics?mode=nope": 400, "/v1/metrics?format=nope": 400, "/v1/metrics?format=prometheus&service=web": 400,
	} {
		if status, answer := s.Try(s.Token, "GET", path, ""); status != want {
			t.Errorf("%s: %d %s", path, status, answer)
		}
	}
}

// promisedSeries has the suffixes of each prefix.
var promisedSeries = map[string]string{
	"yoq_network_": "bytes_total packets_total",
	"yoq_service_": `endpoints_total eligible_endpoints degraded zero_backends_total endpoint_overflow_total reconcile_runs_total
		reconcile_duration_seconds bpf_sync_failures_total health_status health_checks_total health_check_latency_seconds endpoint_flaps_total
		mtls_cert_age_seconds mtls_rotation_failures_total cpu_seconds_total memory_bytes restarts alert_firing response_seconds_count`,
	"yoq_service_l7_proxy_": `enabled running configured_services routes requests_total responses_total retries_total loop_rejections_total
		upstream_failures_total circuit_trips_total circuit_endpoints listener_enabled listener_running listener_port
		listener_accepted_connections_total listener_active_connections control_plane_running control_plane_passes_total`,
	"yoq_service_l7_proxy_route_": "requests_total responses_total retries_total upstream_failures_total",
	"yoq_health_checker_":         "running tracked_endpoints in_flight_checks queued_checks checks_total stale_results_total queue_drops_total",
}

func checkPrometheus(t *testing.T, h *testhost.Host, s *server) {
	patterns := []string{
		`^yoq_network_bytes_total\{port="80"\} [1-9]`,
		`^yoq_service_memory_bytes\{service="hog",app="app",container="app-hog-1"\} \d{8}$`,
		`^yoq_service_reconcile_runs_total\{service="web",app="app",result="succeeded"\} [1-9]`,
		`^yoq_service_alert_firing\{service="hog",app="app",metric="cpu_percent"\} 1$`,
		regexp.QuoteMeta(`route_responses_total{route="-A.b_",service="web",backend_service="web",traffic_role="primary",app="app",class="5xx"} `) + `[1-9]`,
	}
	for prefix, suffixes := range promisedSeries {
		for suffix := range strings.FieldsSeq(suffixes) {
			patterns = append(patterns, "^"+prefix+suffix+"[ {]")
		}
	}
	text := awaitAnswer(h, s, "/v1/metrics?format=prometheus", patterns...) + "\n"
	for _, name := range []string{"yoq_storage_read_bytes_total", "yoq_storage_write_bytes_total", "yoq_service_memory_limit_bytes", "yoq_bpf_map_entries"} {
		if sampled := strings.Contains(text, "\n"+name+"{"); sampled == h.Rootless {
			t.Errorf("%s has a sample: %v", name, sampled)
		}
	}
	promtool := exec.Command("promtool", "check", "metrics")
	promtool.Stdin = strings.NewReader(text)
	if output, err := promtool.CombinedOutput(); err != nil || len(output) > 0 {
		t.Errorf("promtool: %v: %s", err, output)
	}
}
