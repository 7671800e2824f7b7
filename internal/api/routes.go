package api

// routes is the whole API. Tests hold it against openapi.yaml, and try each row with bad tokens.
func (s *Server) routes() []route {
	return []route{
		{method: "GET", pattern: "/health", scope: public, handle: s.health},
		{method: "GET", pattern: "/version", scope: public, handle: s.getVersion},
		{method: "GET", pattern: "/openapi.yaml", scope: "status:read", handle: s.openAPI},
		{method: "GET", pattern: "/v1/audit", scope: "audit:read", handle: s.listAudit},

		// Containers, images, secrets and policies.

		// Apps.

		// Status, metrics and services.
		{method: "GET", pattern: "/v1/status", scope: "status:read", handle: s.getStatus},
		{method: "GET", pattern: "/v1/status/bpf", scope: "status:read", handle: s.getMaps},
		{method: "GET", pattern: "/v1/metrics", scope: "status:read", handle: s.getMetrics},
		{method: "GET", pattern: "/v1/services", scope: "services:read", handle: s.listServices},
		{method: "GET", pattern: "/v1/services/{name}", scope: "services:read", handle: s.getService},
		{method: "GET", pattern: "/v1/services/{name}/endpoints", scope: "services:read", handle: s.listEndpoints},
		{method: "GET", pattern: "/v1/services/{name}/proxy-routes", scope: "services:read", handle: s.listRoutes},

		// Certificates.

		// The dashboard.
		{method: "GET", pattern: "/", scope: "status:read", handle: s.getDashboard},
		{method: "GET", pattern: "/apps/{app}/logs", scope: "containers:read", handle: s.followAppLogs},

		// S3.

		// Clusters.
		{method: "GET", pattern: "/cluster/status", scope: "cluster:read", handle: s.clusterStatus},
	}
}
