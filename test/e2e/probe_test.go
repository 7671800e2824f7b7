package e2e

import (
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"yoq/test/testhost"
)

func TestGRPCProbeGatesTheName(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		writeManifest(t, h, `
			[service.rpc]
			IMAGE
			command = ["sleep", "600"]
			stop_signal = "KILL"
			health_check = { type = "grpc", port = 80, service = "shop", interval = 1, retries = 1 }
			rollout.health_check_timeout = 0`)
		h.Yoq("up", "-d")
		server, status, listener := grpc.NewServer(), health.NewServer(), listenIn(t, h, "app-rpc-1")
		healthpb.RegisterHealthServer(server, status)
		go func() { _ = server.Serve(listener) }()
		defer server.Stop()
		lookUp := []string{"exec", "rpc", "nslookup", "-type=a", "rpc.app.yoq."}
		status.SetServingStatus("shop", healthpb.HealthCheckResponse_SERVING)
		eventuallyMatches(h, `Address: 10\.43\.`, "yoq", lookUp...)
		status.SetServingStatus("shop", healthpb.HealthCheckResponse_NOT_SERVING)
		eventuallyMatches(h, `unhealthy`, "yoq", "status")
		eventuallyMatches(h, `(?i)can't find`, "yoq", lookUp...)
		h.Yoq("down")
	})
}
