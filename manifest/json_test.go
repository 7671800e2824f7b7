package manifest_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"yoq/manifest"
)

func indented(t *testing.T, s manifest.Snapshot) string {
	t.Helper()
	text, err := json.MarshalIndent(s, "", " ")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

const sparseSnapshot = `{"app_name": "shop", "backup": {"every": 3600, "output_dir": "/backups"},
	"services": [
		{"name": "web", "image": "nginx", "ports": [{"host_port": 80, "container_port": 81, "protocol": "tcp"}], "rollout": null,
		 "volumes": [{"source": "data", "target": "/x/../data/"}, {"source": "/tmp/", "target": "/srv"}, {"target": "/cache"}, {"kind": "tmpfs", "target": "/run", "options": ["size=1m"]}],
		 "secrets": [{"name": "key"}], "configs": [{"name": "site"}], "gpu_mesh": {"world_size": 2},
		 "health_check": {"kind": "tcp", "port": 81},
		 "http_routes": [{"host": "a.test", "match_methods": [{"method": "get"}], "match_headers": [{"name": "X-A", "value": "B"}]}],
		 "tls": {"domain": "a.test", "acme": {"email": "a@a.test", "challenge": "dns-01", "dns": {"provider": "exec", "hook": ["/hook"]}}}},
		{"name": "idle", "image": "nginx", "Replicas": 0, "rollout": {"strategy": "canary"}, "tls": {"domain": "a.test", "acme": {"email": "a@a.test"}}}],
	"workers": [{"name": "job", "image": "busybox", "gpu_mesh": {"world_size": 2}}],
	"crons": [{"name": "tick", "image": "busybox", "every": 60}],
	"training_jobs": [{"name": "learn", "image": "torch", "gpus": 1, "data": {"dataset": "/d"}, "checkpoint": {"path": "/c"}}]}`

func TestSnapshotHasAManifestsDefaults(t *testing.T) {
	file := filepath.Join(t.TempDir(), "manifest.toml")
	if err := os.WriteFile(file, []byte(`name = "shop"
		backup = { every = "1h", output_dir = "/backups" }
		worker.job = { image = "busybox", gpu_mesh = { world_size = 2 } }
		cron.tick = { image = "busybox", every = "1m" }
		training.learn = { image = "torch", gpus = 1, data = { dataset = "/d" }, checkpoint = { path = "/c" } }
		service.idle = { image = "nginx", replicas = 0, rollout = { strategy = "canary" }, tls = { domain = "a.test", acme = { email = "a@a.test" } } }
		[service.web]
		image = "nginx"
		ports = ["80:81"]
		volumes = ["data:/data", "/tmp:/srv", "/cache"]
		tmpfs = ["/run:size=1m"]
		secrets = ["key"]
		configs = ["site"]
		gpu_mesh = { world_size = 2 }
		health_check = { type = "tcp", port = 81 }
		http_proxy = { host = "a.test", match_methods = ["get"], match_headers = ["X-A=B"] }
		tls = { domain = "a.test", acme = { email = "a@a.test", challenge = "dns-01", dns = { provider = "exec", hook = ["/hook"] } } }`), 0o600); err != nil {
		t.Fatal(err)
	}
	want, err := manifest.Load(manifest.Source{Files: []string{file}})
	if err != nil {
		t.Fatal(err)
	}
	for _, text := range []string{sparseSnapshot, indented(t, want.Snapshot)} {
		got, err := manifest.ParseSnapshot([]byte(text))
		if err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(indented(t, want.Snapshot), indented(t, got.Snapshot)); diff != "" || got.Warnings != nil {
			t.Errorf("warnings %v, and (-manifest +JSON)\n%s", got.Warnings, diff)
		}
	}
}

func TestBadSnapshots(t *testing.T) {
	service := func(keys string) string {
		return `{"app_name": "a", "services": [{"name": "web", "image": "nginx", ` + keys + `}]}`
	}
	for _, c := range []struct{ text, want string }{
		{``, "not JSON"},
		{`{"app_name": "a"} {}`, "not JSON from byte 19"},
		{`[]`, "a snapshot cannot be this array"},
		{`null`, "nothing to run"},
		{`{"app_name": "../a", "services": [null]}`, "bad app name"},
		{`{"services": [` + strings.Repeat("{},", 60000) + `{}]}`, "more than 100000"},
		{service(`"env": [1234]`), "services.env cannot be this number"},
		{service(`"cpu_limit": -1000`), "services.web.cpu_limit"},
		{service(`"image": "/"`), "invalid image name"},
		{service(`"rollout": {"parallelism": 0}`), "services.web.rollout.parallelism"},
		{service(`"health_check": {"kind": "tcp", "port": 1, "interval": -1}`), "not a duration"},
		{service(`"volumes": [{"source": "./here", "target": "/a"}]`), "volumes.0.source"},
		{service(`"volumes": [{"source": "a/../b", "target": "/a"}]`), "bad volume name"},
		{service(`"volumes": [{"kind": "tmpfs", "target": "/a", "options": ["ro,rbind"]}]`), "bad tmpfs options"},
		{service(`"volumes": [{"source": "data", "target": "/a", "options": ["dev"]}]`), "only a tmpfs"},
		{service(`"files": [{"target": "/a", "mode": 2541}]`), "04755"},
		{service(`"build": {"context": "."}`), "build.context"},
	} {
		if _, err := manifest.ParseSnapshot([]byte(c.text)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.100s: got %v, want %q", c.text, err, c.want)
		}
	}
	if app, err := manifest.ParseSnapshot([]byte(service(`"restrat": "always"`))); err != nil || len(app.Warnings) != 1 {
		t.Errorf("an unknown key gave %+v, %v", app, err)
	}
}

func TestSnapshotHasAManifestsFloors(t *testing.T) {
	for _, n := range []string{"-1", "0", "99"} {
		app, err := manifest.ParseSnapshot([]byte(`{"app_name": "a", "training_jobs": [
			{"name": "j", "image": "i", "gpus": 1, "cpu_limit": ` + n + `, "memory_limit_mb": ` + n + `}]}`))
		if err != nil {
			t.Fatal(err)
		}
		if job := app.TrainingJobs[0]; job.CPULimit != 100 || job.MemoryLimitMB != 256 || len(app.Warnings) != 2 {
			t.Errorf("%s became %d and %d, with the warnings %v", n, job.CPULimit, job.MemoryLimitMB, app.Warnings)
		}
	}
}

// What is accepted is complete: read again, it is the same.
func FuzzParseSnapshot(f *testing.F) {
	f.Add(sparseSnapshot)
	f.Fuzz(func(t *testing.T, text string) {
		first, err := manifest.ParseSnapshot([]byte(text))
		if err != nil {
			return
		}
		second, err := manifest.ParseSnapshot([]byte(indented(t, first.Snapshot)))
		if err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(indented(t, first.Snapshot), indented(t, second.Snapshot)); diff != "" {
			t.Error(diff)
		}
	})
}
