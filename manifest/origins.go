package manifest

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
)

// setOrigin notes where a workload's setting came from. A line of 0 means a whole file.
func (a *App) setOrigin(workload, key, file string, line int) {
	if line > 0 {
		file = fmt.Sprint(file, ":", line)
	}
	origins := a.Origins[workload]
	put(&origins, key, file)
	put(&a.Origins, workload, origins)
}

// noteOrigins is for the table of a workload. Most of its keys are the snapshot's.
func (t *table) noteOrigins(workload string) {
	renamed := map[string]string{"network": "network_mode", "ready": "ready_timeout", "tmpfs": "volumes", "http_proxy": "http_routes"}
	for _, n := range t.children {
		t.app.setOrigin(workload, cmp.Or(renamed[n.key], n.key), t.file, n.line)
	}
	if env := t.fields["env"]; env != nil {
		for _, n := range env.children {
			name, _, _ := strings.Cut(n.text, "=")
			if env.fields[n.key] == n {
				name = n.key
			}
			t.app.setOrigin(workload, "env."+name, t.file, n.line)
		}
	}
}

// composeKeys gives the Compose keys that a key of the snapshot may come from, where it is not itself.
var composeKeys = map[string]string{
	"replicas": "scale deploy.replicas", "restart": "deploy.restart_policy restart", "max_restarts": "deploy.restart_policy restart",
	"memory": "deploy.resources.limits.memory mem_limit", "pids": "deploy.resources.limits.pids pids_limit",
	"cpus": "deploy.resources.limits.cpus cpus cpu_quota", "cpu_weight": "cpu_shares",
	"cpu_limit": "deploy.resources.reservations.cpus", "memory_limit_mb": "deploy.resources.reservations.memory mem_reservation",
	"gpu": "gpus deploy.resources.reservations.devices", "rollout": "deploy.update_config", "health_check": "healthcheck",
	"watch": "develop", "stop_timeout": "stop_grace_period", "interactive": "stdin_open", "keep_id": "userns_mode",
	"log_options": "logging", "pull": "pull_policy", "files": "configs", "dependencies": "depends_on",
	"volumes": "volumes tmpfs volumes_from configs", "labels": "labels label_file",
	"every": "x-yoq.every", "schedule": "x-yoq.schedule", "timezone": "x-yoq.timezone",
}

// noted notes the origins of what s was converted to, and returns that.
func noted[W Service | Worker | Cron](s composeService, converted W) W {
	var keys map[string]json.RawMessage
	text, _ := json.Marshal(converted) // It is plain data.
	_ = json.Unmarshal(text, &keys)
	for key := range keys {
		for _, source := range strings.Fields(cmp.Or(composeKeys[key], key)) {
			if at, set := s.Find(s.at(strings.Split(source, ".")...)); set {
				s.app.setOrigin(s.config.Name, key, at.File, at.Line)
				break
			}
		}
	}
	for name := range s.config.Environment {
		if file := s.EnvFileOf[s.config.Name][name]; file != "" {
			s.app.setOrigin(s.config.Name, "env."+name, file, 0)
		} else {
			at := s.Locate(s.at("environment").Item(name))
			s.app.setOrigin(s.config.Name, "env."+name, at.File, at.Line)
		}
	}
	return converted
}
