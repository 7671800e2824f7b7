package api

import (
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"yoq/manifest"
)

func TestAppsWriteDoesNotReachTheHost(t *testing.T) {
	f := newFixture(t)
	var rest []Scope
	for _, resource := range Resources() {
		rest = append(rest, Scope(resource+":*"))
	}
	deployer, nearlyAll := f.tokenWith("deployer", 0, "apps:write"), f.tokenWith("nearly-all", 0, rest...)
	dir := t.TempDir()
	snapshot := func(service, top string) string {
		text := `{"app_name": "a", "services": [{"name": "web", "image": "absent", "pull": "never"` + service + `}]` + top + `}`
		return strings.ReplaceAll(text, "DIR", dir)
	}
	acme := `, "tls": {"domain": "a.test", "acme": {"email": "a@a.test"`
	for _, body := range []string{
		snapshot(`, "volumes": [{"source": "DIR", "target": "/a"}]`, ""),
		snapshot(`, "build": {"context": "DIR"}`, ""),
		snapshot(`, "devices": ["/dev/null"]`, ""),
		snapshot(`, "cap_add": ["SYS_ADMIN"]`, ""),
		snapshot(`, "network_mode": "host"`, ""),
		snapshot(`, "alerts": {"webhook": "http://127.0.0.1:1/"}`, ""),
		snapshot(acme+`, "directory_url": "http://127.0.0.1:1/"}}`, ""),
		snapshot(acme+`, "challenge": "dns-01", "dns": {"provider": "exec", "hook": ["DIR/hook"]}}}`, ""),
		snapshot("", `, "workers": [{"name": "w", "image": "absent", "cap_add": ["ALL"]}]`),
		snapshot("", `, "crons": [{"name": "c", "image": "absent", "every": 1, "cap_add": ["ALL"]}]`),
		snapshot("", `, "volumes": [{"name": "v", "driver": "host", "path": "DIR"}]`),
		snapshot("", `, "volumes": [{"name": "v", "stored_as": "other"}]`),
		snapshot("", `, "secrets": [{"name": "s", "file": "DIR/key"}]`),
		snapshot("", `, "secrets": [{"name": "s", "variable": "HOME"}]`),
		snapshot("", `, "backup": {"every": 1, "output_dir": "DIR"}`),
	} {
		f.expect(nearlyAll, "POST", "/apps/apply", body, http.StatusForbidden, `needs the scope \*`)
		f.expect(deployer, "POST", "/apps/dry-run", body, http.StatusOK, `"create"`)
	}
	f.expect(deployer, "POST", "/apps/apply", snapshot(acme+"}}", ""), http.StatusForbidden, "certificates:write")
	f.expect(deployer, "POST", "/apps/apply", snapshot(`, "secrets": [{"name": "s"}]`, ""), http.StatusForbidden, "secrets:read")
	f.expect(nearlyAll, "POST", "/apps/apply", snapshot(`, "secrets": [{"name": "s"}]`, ""), http.StatusBadRequest, `secret \\"s\\" not found`)
	f.expect(deployer, "POST", "/apps/apply", snapshot(`, "volumes": [{"source": "data", "target": "/a"}]`, ""), http.StatusBadRequest, "absent")
	f.expect(deployer, "POST", "/deploy", `{"services": [{"name": "web", "image": "absent", "required_labels": "a=b"}]}`, http.StatusBadRequest, "no cluster")
	f.expect(deployer, "POST", "/deploy", `{}`, http.StatusBadRequest, "nothing to run")
	f.expect(deployer, "GET", "/apps", "", http.StatusOK, `^\[\]`)
}

// A new key is open to apps:write until reachOf says otherwise, so it must not arrive unseen.
func TestReachKnowsEveryKey(t *testing.T) {
	known := strings.Fields(`app_name services workers crons training_jobs volumes networks secrets backup
		name image build platform pull entrypoint command env working_dir user files configs depends_on dependencies network_mode memory pids cpus
		container_name hostname labels init tty interactive read_only keep_id shm_size cpu_weight stop_signal stop_timeout group_add cap_add cap_drop
		devices ulimits sysctls extra_hosts dns dns_search log_options replicas ports restart max_restarts health_check ready_timeout rollout watch
		cpu_limit memory_limit_mb required_labels http_routes tls alerts gpu gpu_mesh every schedule timezone
		gpus ranks gpu_type data checkpoint ib_required spare_ranks auto_restart`)
	for _, of := range []reflect.Type{
		reflect.TypeFor[manifest.Snapshot](), reflect.TypeFor[manifest.Service](), reflect.TypeFor[manifest.Worker](),
		reflect.TypeFor[manifest.Cron](), reflect.TypeFor[manifest.TrainingJob](),
	} {
		for _, field := range reflect.VisibleFields(of) {
			if key, _, _ := strings.Cut(field.Tag.Get("json"), ","); !field.Anonymous && !slices.Contains(known, key) {
				t.Errorf("%s has the new key %q; if it reaches the host, tell reachOf, and list it here", of, key)
			}
		}
	}
}
