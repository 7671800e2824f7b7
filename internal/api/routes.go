package api

import (
	"slices"

	"yoq/internal/app"
	"yoq/internal/rollout"
)

// routes is the whole API. Tests hold it against openapi.yaml, and try each row with bad tokens.
func (s *Server) routes() []route {
	return slices.Concat(s.hostRoutes(), s.appRoutes(), s.storedRoutes(), s.serverRoutes(), s.leaderRoutes())
}

func (s *Server) hostRoutes() []route {
	return []route{
		{method: "GET", pattern: "/health", scope: public, handle: s.health},
		{method: "GET", pattern: "/version", scope: public, handle: s.getVersion},
		{method: "GET", pattern: "/openapi.yaml", scope: "status:read", handle: s.openAPI},
		{method: "GET", pattern: "/", scope: "status:read", handle: s.getDashboard},

		{method: "GET", pattern: "/containers", scope: "containers:read", handle: s.listContainers},
		{method: "GET", pattern: "/containers/{id}", scope: "containers:read", handle: s.getContainer},
		{method: "DELETE", pattern: "/containers/{id}", scope: "containers:write", handle: s.removeContainer, audit: "container_remove"},
		{method: "GET", pattern: "/containers/{id}/logs", scope: "containers:read", handle: s.containerLogs},
		{method: "POST", pattern: "/containers/{id}/stop", scope: "containers:write", handle: s.stopContainer, audit: "container_stop"},
		{method: "GET", pattern: "/images", scope: "images:read", handle: s.listImages},
		{method: "DELETE", pattern: "/images/{id...}", scope: "images:write", handle: s.removeImage, audit: "image_remove"},
		{method: "GET", pattern: "/v1/status/bpf", scope: "status:read", handle: s.getMaps},
		{method: "POST", pattern: "/v1/services/{name}/reconcile", scope: "services:write", handle: s.alone(s.reconcileService), audit: "service_reconcile"},
		{method: "POST", pattern: "/v1/services/{name}/endpoints/{id}/drain", scope: "services:write", handle: s.alone(s.drainEndpoint), audit: "endpoint_drain"},
		{method: "DELETE", pattern: "/v1/services/{name}/endpoints/{id}", scope: "services:write", handle: s.alone(s.removeEndpoint), audit: "endpoint_remove"},

		{method: "GET", pattern: "/s3", scope: "s3:read", handle: s.serveS3, stream: true},
		{method: "GET", pattern: "/s3/{bucket}", scope: "s3:read", handle: s.serveS3, stream: true},
		{method: "PUT", pattern: "/s3/{bucket}", scope: "s3:write", handle: s.serveS3, stream: true},
		{method: "POST", pattern: "/s3/{bucket}", scope: "s3:write", handle: s.serveS3, stream: true},
		{method: "DELETE", pattern: "/s3/{bucket}", scope: "s3:write", handle: s.serveS3, stream: true},
		{method: "GET", pattern: "/s3/{bucket}/{key...}", scope: "s3:read", handle: s.serveS3, stream: true},
		{method: "PUT", pattern: "/s3/{bucket}/{key...}", scope: "s3:write", handle: s.serveS3, stream: true},
		{method: "POST", pattern: "/s3/{bucket}/{key...}", scope: "s3:write", handle: s.serveS3, stream: true},
		{method: "DELETE", pattern: "/s3/{bucket}/{key...}", scope: "s3:write", handle: s.serveS3, stream: true},
	}
}

func (s *Server) appRoutes() []route {
	return led([]route{
		{method: "GET", pattern: "/apps", scope: "apps:read", handle: s.listApps},
		{method: "POST", pattern: "/apps/apply", scope: "apps:write", handle: s.apply, audit: "app_apply"},
		{method: "POST", pattern: "/apps/dry-run", scope: "apps:read", handle: s.dryRun},
		{method: "POST", pattern: "/deploy", scope: "apps:write", handle: s.deploy, audit: "deploy"},
		{method: "GET", pattern: "/apps/{app}/status", scope: "apps:read", handle: s.appStatus},
		{method: "GET", pattern: "/apps/{app}/history", scope: "apps:read", handle: s.appHistory},
		{method: "POST", pattern: "/apps/{app}/rollback", scope: "apps:write", handle: s.rollback, audit: "app_rollback"},
		{method: "POST", pattern: "/apps/{app}/rollout/pause", scope: "apps:write", handle: s.controlRollout(rollout.Paused), audit: "rollout_pause"},
		{method: "POST", pattern: "/apps/{app}/rollout/resume", scope: "apps:write", handle: s.controlRollout(rollout.Active), audit: "rollout_resume"},
		{method: "POST", pattern: "/apps/{app}/rollout/cancel", scope: "apps:write", handle: s.controlRollout(rollout.CancelRequested), audit: "rollout_cancel"},
		{method: "POST", pattern: "/apps/{app}/workers/{worker}/run", scope: "apps:write", handle: s.runWorker, audit: "worker_run"},
		{method: "POST", pattern: "/apps/{app}/training/{job}/start", scope: "apps:write", handle: s.startJob, audit: "training_start"},
		{method: "POST", pattern: "/apps/{app}/training/{job}/stop", scope: "apps:write", handle: s.controlJob((*app.Job).Stop), audit: "training_stop"},
		{method: "POST", pattern: "/apps/{app}/training/{job}/pause", scope: "apps:write", handle: s.controlJob((*app.Job).Pause), audit: "training_pause"},
		{method: "POST", pattern: "/apps/{app}/training/{job}/resume", scope: "apps:write", handle: s.controlJob((*app.Job).Resume), audit: "training_resume"},
		{method: "POST", pattern: "/apps/{app}/training/{job}/scale", scope: "apps:write", handle: s.scaleJob, audit: "training_scale"},
		{method: "GET", pattern: "/apps/{app}/training/{job}/status", scope: "apps:read", handle: s.jobStatus},
		{method: "GET", pattern: "/apps/{app}/training/{job}/logs", scope: "apps:read", handle: s.jobLogs},
		{method: "GET", pattern: "/apps/{app}/logs", scope: "containers:read", handle: s.followAppLogs},
		{method: "POST", pattern: "/apps/{app}/down", scope: "apps:write", handle: s.down, audit: "app_down"},
		{method: "POST", pattern: "/apps/{app}/services/{service}", scope: "apps:write", handle: s.override, audit: "service_change"},
		{method: "GET", pattern: "/v1/status", scope: "status:read", handle: s.getStatus},
		{method: "GET", pattern: "/v1/metrics", scope: "status:read", handle: s.getMetrics},
		{method: "GET", pattern: "/v1/services", scope: "services:read", handle: s.listServices},
		{method: "GET", pattern: "/v1/services/{name}", scope: "services:read", handle: s.getService},
		{method: "GET", pattern: "/v1/services/{name}/endpoints", scope: "services:read", handle: s.listEndpoints},
		{method: "GET", pattern: "/v1/services/{name}/proxy-routes", scope: "services:read", handle: s.listRoutes},
	}...)
}

func (s *Server) storedRoutes() []route {
	return led([]route{
		{method: "GET", pattern: "/v1/audit", scope: "audit:read", handle: s.listAudit},
		{method: "GET", pattern: "/v1/secrets", scope: "secrets:read", handle: s.listSecrets},
		{method: "POST", pattern: "/v1/secrets", scope: "secrets:write", handle: s.setSecret, audit: "secret_set"},
		{method: "DELETE", pattern: "/v1/secrets/{name...}", scope: "secrets:write", handle: s.removeSecret, audit: "secret_delete"},
		{method: "GET", pattern: "/v1/policies", scope: "policies:read", handle: s.listPolicies},
		{method: "POST", pattern: "/v1/policies", scope: "policies:write", handle: s.setPolicy, audit: "policy_set"},
		{method: "DELETE", pattern: "/v1/policies/{source}/{target...}", scope: "policies:write", handle: s.removePolicy, audit: "policy_delete"},
		{method: "GET", pattern: "/v1/certificates", scope: "certificates:read", handle: s.listCertificates},
		{method: "DELETE", pattern: "/v1/certificates/{domain}", scope: "certificates:write", handle: s.removeCertificate, audit: "certificate_delete"},
		{method: "POST", pattern: "/v1/certificates", scope: "certificates:write", handle: s.installCertificate, audit: "certificate_install"},
		{method: "GET", pattern: "/v1/configs", scope: "apps:read", handle: s.listConfigs},
		{method: "GET", pattern: "/v1/configs/{name}", scope: "secrets:read", handle: s.getConfig},
		{method: "GET", pattern: "/v1/configs/{name}/history", scope: "apps:read", handle: s.configHistory},
		{method: "PUT", pattern: "/v1/configs/{name}", scope: everything, handle: s.setConfig, audit: "config_set"},
		{method: "DELETE", pattern: "/v1/configs/{name}", scope: everything, handle: s.removeConfig, audit: "config_delete"},
		{method: "GET", pattern: "/v1/tokens", scope: everything, handle: s.listTokens},
		{method: "POST", pattern: "/v1/tokens", scope: everything, handle: s.createToken, audit: "token_create"},
		{method: "DELETE", pattern: "/v1/tokens/{name}", scope: everything, handle: s.revokeToken, audit: "token_revoke"},
	}...)
}

// serverRoutes are those that each of a cluster's servers answers by itself.
func (s *Server) serverRoutes() []route {
	return []route{
		{method: "GET", pattern: "/cluster/status", scope: "cluster:read", handle: s.clusterStatus},
		{method: "GET", pattern: "/cluster/version", scope: "cluster:read", handle: s.inCluster(s.clusterVersion)},
		{method: "GET", pattern: "/cluster/node-info", scope: "cluster:read", handle: s.inCluster(s.nodeInfo)},
		{method: "GET", pattern: "/cluster/peers/info", scope: "cluster:read", handle: s.inCluster(s.serversInfo)},
		{method: "GET", pattern: "/cluster/ca", scope: "cluster:read", handle: s.inCluster(s.clusterCA)},
		{method: "POST", pattern: "/cluster/step-down", scope: "cluster:admin", handle: s.inCluster(s.stepDown)},
		{method: "GET", pattern: "/cluster/blobs/{digest}", scope: "images:read", handle: s.inCluster(s.getBlob), stream: true, agents: agentsToo},
		{method: "PUT", pattern: "/cluster/blobs/{digest}", scope: "images:write", handle: s.inCluster(s.putBlob), stream: true},
	}
}

func (s *Server) leaderRoutes() []route {
	return led([]route{
		{method: "POST", pattern: "/cluster/propose", scope: "cluster:admin", handle: s.inCluster(s.propose), audit: "cluster_propose"},
		{method: "DELETE", pattern: "/cluster/servers/{id}", scope: "cluster:admin", handle: s.inCluster(s.removeServer), audit: "server_remove"},
		{method: "GET", pattern: "/agents", scope: "agents:read", handle: s.inCluster(s.listAgents)},
		{method: "GET", pattern: "/agents/info", scope: "agents:read", handle: s.inCluster(s.agentsInfo)},
		{method: "DELETE", pattern: "/agents/{id}", scope: "agents:write", handle: s.inCluster(s.removeAgent), audit: "agent_remove"},
		{method: "POST", pattern: "/agents/{id}/drain", scope: "agents:write", handle: s.inCluster(s.drainAgent(true)), audit: "agent_drain"},
		{method: "DELETE", pattern: "/agents/{id}/drain", scope: "agents:write", handle: s.inCluster(s.drainAgent(false)), audit: "agent_undrain"},
		{method: "PUT", pattern: "/agents/{id}/labels", scope: "agents:write", handle: s.inCluster(s.labelAgent), audit: "agent_labels"},

		{method: "POST", pattern: "/agents/register", scope: "agents:write", handle: s.inCluster(s.registerAgent), agents: agentsOnly, audit: "agent_register"},
		{method: "POST", pattern: "/agents/{id}/heartbeat", scope: "agents:write", handle: s.inCluster(s.heartbeat), agents: agentsOnly},
		{method: "GET", pattern: "/agents/{id}/orders", scope: "agents:read", handle: s.inCluster(s.agentOrders), agents: agentsOnly},
		{method: "GET", pattern: "/agents/{id}/assignments", scope: "agents:read", handle: s.inCluster(s.listAssignments), agents: agentsOnly},
		{method: "POST", pattern: "/agents/{id}/assignments/{assignment}/status", scope: "agents:write", handle: s.inCluster(s.assignmentStatus), agents: agentsOnly},
		{method: "GET", pattern: "/wireguard/peers", scope: "agents:read", handle: s.inCluster(s.listPeers), agents: agentsOnly},
	}...)
}
