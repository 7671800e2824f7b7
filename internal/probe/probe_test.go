package probe_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"yoq/internal/container"
	"yoq/internal/netns"
	"yoq/internal/probe"
	"yoq/test/testhost"
)

func TestMain(m *testing.M) { os.Exit(testhost.Main(m)) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The server is grpc-go's, and listens in the container's network namespace.
func TestGRPCGatesAName(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		check(t, os.WriteFile(filepath.Join(h.Work, "manifest.toml"), fmt.Appendf(nil, `name = "app"
			[service.api]
			image = %q
			command = ["sleep", "600"]
			health_check = { type = "grpc", port = 50051, service = "shop.Orders", interval = 1, retries = 1 }
			rollout = { health_check_timeout = 0 }`, testhost.Busybox), 0o644))
		h.Yoq("up", "-d")
		expect := func(status string, resolves bool) {
			t.Helper()
			h.Eventually(func() error {
				if got := h.Yoq("status"); !regexp.MustCompile(status).MatchString(got) {
					return fmt.Errorf("no %s in\n%s", status, got)
				}
				return nil
			})
			if got := h.Try(h.Command("yoq", "exec", "api", "nslookup", "-type=a", "api.")); (got.Status == 0) != resolves {
				t.Errorf("with %s, a lookup gave %+v", status, got)
			}
		}
		expect("nothing listens", false)

		ns, err := os.Open("/proc/" + h.Yoq("inspect", "-f", "{{.State.Pid}}", "app-api-1") + "/ns/net")
		check(t, err)
		defer ns.Close()
		var listener net.Listener
		check(t, netns.Do(ns, func() (err error) {
			listener, err = net.Listen("tcp4", ":50051")
			return err
		}))
		server, verdicts := grpc.NewServer(), health.NewServer()
		healthpb.RegisterHealthServer(server, verdicts)
		go func() { _ = server.Serve(listener) }() // Stop ends it.
		expect(`gRPC status "5" unknown service`, false)
		verdicts.SetServingStatus("shop.Orders", healthpb.HealthCheckResponse_SERVING)
		expect(`running +healthy`, true)
		verdicts.SetServingStatus("shop.Orders", healthpb.HealthCheckResponse_NOT_SERVING)
		expect(`unhealthy(?s:.*)says NOT_SERVING`, false)
		server.Stop()
		h.Yoq("down")
	})
}

func TestVerdicts(t *testing.T) {
	p := container.Probe{Interval: time.Second, StartPeriod: 5 * time.Second, Retries: 2}
	h, refused := probe.Health{State: probe.Starting}, errors.New("refused")
	for _, step := range []struct {
		age     int // in milliseconds
		failure error
		want    probe.State
	}{
		{0, refused, probe.Starting},
		{5900, refused, probe.Starting}, // The start period and the first interval count for nothing.
		{6000, refused, probe.Starting},
		{6500, refused, probe.Starting}, // Asking more often does not bring the verdict forward.
		{7000, refused, probe.Unhealthy},
		{8000, nil, probe.Healthy},
		{9000, refused, probe.Healthy},
		{10000, nil, probe.Healthy},
		{11000, refused, probe.Healthy},
		{12000, refused, probe.Unhealthy},
	} {
		if h = h.After(p, time.Duration(step.age)*time.Millisecond, step.failure); h.State != step.want {
			t.Fatalf("at %d ms it is %+v, not %s", step.age, h, step.want)
		}
	}
}
