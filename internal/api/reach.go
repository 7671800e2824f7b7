package api

import (
	"net/http"
	"slices"

	"yoq/internal/container"
	"yoq/manifest"
)

// A reach is something that an app takes from beyond its own containers and volumes.
type reach struct {
	owner, what string
	needs       Scope
}

// mayRun keeps apps:write from being a way to the host, or to what other scopes guard.
func (c caller) mayRun(s manifest.Snapshot, sensitive bool) error {
	reaches := reachOf(s)
	if sensitive {
		reaches = append(reaches, reach{s.App, "--allow-sensitive-mount", everything})
	}
	for _, r := range reaches {
		if !c.may(r.needs) {
			return failf(http.StatusForbidden, "%s has %s, which needs the scope %s; drop that, or use a token that has it", r.owner, r.what, r.needs)
		}
	}
	return nil
}

func reachOf(s manifest.Snapshot) (all []reach) {
	add := func(has bool, owner, what string, needs Scope) {
		if has {
			all = append(all, reach{owner, what, needs})
		}
	}
	workload := func(w manifest.Workload) {
		isBind := func(m manifest.Mount) bool { return m.Kind == manifest.BindMount }
		add(slices.ContainsFunc(w.Volumes, isBind), w.Name, "a bind mount", everything)
		add(container.IsPath(w.Image), w.Name, "a directory for an image", everything)
		add(w.Build != nil, w.Name, "a build", everything)
		add(len(w.Devices) > 0, w.Name, "devices", everything)
		add(len(w.CapAdd) > 0, w.Name, "cap_add", everything)
		add(w.NetworkMode == string(container.HostNetwork), w.Name, "the host's network", everything)
		add(len(w.Secrets) > 0, w.Name, "secrets", "secrets:read")
	}
	for _, service := range s.Services {
		workload(service.Workload)
		add(service.Alerts != nil && service.Alerts.Webhook != "", service.Name, "a webhook that the host calls", everything)
		if service.TLS == nil || service.TLS.ACME == nil {
			continue
		}
		acme := service.TLS.ACME
		add(true, service.Name, "acme", "certificates:write")
		add(acme.DirectoryURL != "", service.Name, "a directory_url that the host calls", everything)
		add(acme.DNS != nil, service.Name, "a DNS provider, which gets secrets or runs on the host", everything)
	}
	for _, w := range s.Workers {
		workload(w.Workload)
	}
	for _, w := range s.Crons {
		workload(w.Workload)
	}
	for _, w := range s.TrainingJobs {
		workload(w.Workload)
		add(w.Data != nil || w.Checkpoint != nil, w.Name, "paths for data or checkpoints", everything)
	}
	for _, v := range s.Volumes {
		add(v.Driver != manifest.LocalDriver, "volume "+v.Name, "the driver "+string(v.Driver), everything)
		add(v.External || v.StoredAs != "", "volume "+v.Name, "a name outside its app", everything)
	}
	add(len(s.Secrets) > 0, s.App, "secrets from the host's files or variables", everything)
	add(s.Backup != nil, s.App, "a backup", everything)
	return all
}
