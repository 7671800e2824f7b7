package manifest

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/rogpeppe/go-internal/txtar"
)

// enterProject writes the files of an archive to a directory called shop, and goes there.
func enterProject(t *testing.T, archive string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "shop")
	if err := txtar.Write(txtar.Parse([]byte(archive)), dir); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
	return dir
}

func mustLoadCompose(t *testing.T, src Source) *App {
	t.Helper()
	app, err := Load(src)
	if err != nil {
		t.Fatal(err)
	}
	return app
}

const shopProject = `
-- .env --
TAG=2
TOKEN=hunter2
GREETING=hello
-- web.env --
A=file
B=${TAG}
-- raw.env --
RAW="$TAG"
-- password.txt --
swordfish
-- nginx.conf --
-- web/Dockerfile.dev --
-- parts/db.yaml --
services:
  db:
    image: postgres
    container_name: shop_db
    networks: {back: {aliases: [Postgres]}}
    volumes: [data:/data]
    restart: on-failure:3
-- base.yaml --
services:
  base: {restart: unless-stopped, init: true}
-- compose.yaml --
include: [parts/db.yaml]
services:
  web:
    extends: {file: base.yaml, service: base}
    build: {context: web, dockerfile: Dockerfile.dev, target: dev, args: [TAG, UNSET], secrets: [{source: token, target: npm}]}
    command: serve --greet 'a b' $$HOME
    entrypoint: ""
    env_file: [web.env, {path: raw.env, format: raw}, {path: local.env, required: false}]
    environment: {A: own, TAG: , UNSET: }
    ports: ["80", "127.0.0.1:53:53/udp", "7000-7009:70"]
    networks: [default, back]
    links: ["db:database"]
    volumes: ["./web:/src:ro", /cache, {type: tmpfs, target: /t, tmpfs: {size: 1k, mode: 0700}}]
    tmpfs: /run:size=1m
    secrets: [token, {source: password, target: db, uid: "33", mode: 0400}, {source: stored, target: /etc/key}]
    configs: [{source: nginx, target: /etc/nginx.conf}, motd]
    healthcheck: {test: curl localhost, interval: 5s}
    depends_on:
      db: {condition: service_healthy, restart: true}
      migrate: {condition: service_completed_successfully}
      agent: {condition: service_started, required: false}
      debug: {condition: service_started, required: false}
    deploy:
      replicas: 3
      update_config: {parallelism: 0, delay: 2s, order: start-first, failure_action: rollback}
      resources:
        limits: {cpus: "0.1", memory: 64m, pids: 50}
        reservations: {cpus: "0.05", memory: 32m, devices: [{driver: nvidia, capabilities: [gpu], device_ids: ["0", "3"]}]}
    develop:
      watch:
        - {path: web, action: sync+restart, target: /src, ignore: ["*.tmp"]}
        - {path: web/lock, action: rebuild}
        - {path: web/conf, action: sync+exec, target: /conf, exec: {command: reload now}}
  migrate:
    image: tools:${TAG}
    pull_policy: always
    volumes_from: ["db:ro"]
    network_mode: none
    gpus: all
  agent:
    image: agent
    network_mode: host
    healthcheck: {disable: true}
    stop_grace_period: 1m
    cpu_shares: 512
    cpu_quota: 50000
    ulimits: {nofile: {soft: 10, hard: 20}, core: -1}
    extra_hosts: ["host.docker.internal:host-gateway"]
    logging: {options: {max-size: 1m, max-file: 2}}
  debug: {image: busybox, profiles: [debug], volumes: [theirs:/x]}
networks:
  back: {internal: true, name: shared}
volumes:
  data: {name: kept}
  theirs: {external: true}
  nfs: {driver_opts: {type: nfs, o: "addr=192.0.2.9,ro", device: ":/export"}}
  bound: {driver_opts: {type: none, o: bind, device: /srv}}
secrets:
  token: {environment: TOKEN}
  password: {file: password.txt}
  stored: {external: true, name: prod-key}
  unused: {file: absent.txt}
configs:
  nginx: {file: nginx.conf}
  motd: {environment: GREETING}
`

func shopApp(dir string) *App {
	options := Options{StopTimeout: new(Duration(10 * time.Second))}
	service := func(w Workload) Service {
		w.Memory, w.Pids = -1, -1
		return Service{
			Workload: w, Replicas: 1, Restart: Never, CPULimit: 1000, MemoryLimitMB: 256,
			Rollout: Rollout{Strategy: Rolling, Parallelism: 1, FailureAction: Pause, Order: StopFirst},
		}
	}
	agent := service(Workload{Name: "agent", Image: "agent", NetworkMode: "host", CPUs: 0.5, Options: Options{
		StopTimeout: new(Duration(time.Minute)), CPUWeight: 50, Ulimits: []string{"core=-1:-1", "nofile=10:20"},
		ExtraHosts: []string{"host.docker.internal:host-gateway"}, LogOptions: []string{"max-file=2", "max-size=1m"},
	}})
	db := service(Workload{
		Name: "db", Image: "postgres", Networks: map[string][]string{"back": {"database", "postgres"}}, Options: options,
		Volumes: []Mount{{Kind: NamedMount, Source: "data", Target: "/data"}},
	})
	db.ContainerName, db.Restart, db.MaxRestarts, db.HealthCheck = "shop_db", OnFailure, 3, &HealthCheck{Kind: ImageProbe}
	web := Service{
		Workload: Workload{
			Name: "web", Image: "shop-web",
			Build: &Build{
				Context: dir + "/web", File: dir + "/web/Dockerfile.dev", Target: "dev",
				Args: map[string]string{"TAG": "2"}, Secrets: map[string]string{"npm": "token"},
			},
			Command: []string{"serve", "--greet", "a b", "$HOME"}, Env: []string{"A=own", "B=2", `RAW="$TAG"`, "TAG=2"},
			Volumes: []Mount{
				{Kind: BindMount, Source: dir + "/web", Target: "/src", ReadOnly: true, Create: true},
				{Kind: AnonymousMount, Target: "/cache"},
				{Kind: TmpfsMount, Target: "/t", Options: []string{"size=1024", "mode=700"}},
				{Kind: TmpfsMount, Target: "/run", Options: []string{"size=1m"}},
				{Kind: BindMount, Source: dir + "/nginx.conf", Target: "/etc/nginx.conf", ReadOnly: true},
			},
			Secrets: []SecretUse{
				{Name: "token", Target: "/run/secrets/token"},
				{Name: "password", Target: "/run/secrets/db", Access: Access{UID: 33, Mode: 0o400}},
				{Name: "prod-key", Target: "/etc/key"},
			},
			Files:        []File{{Target: "/motd", Content: "hello"}},
			DependsOn:    []string{"agent", "db", "migrate"},
			Dependencies: map[string]Dependency{"agent": {StartOnly: true, Optional: true}, "db": {Restart: true}},
			Networks:     map[string][]string{"back": {}, "default": {}},
			Memory:       64 << 20, Pids: 50, CPUs: 0.1, Options: options,
		},
		Replicas: 3, Restart: Always, CPULimit: 50, MemoryLimitMB: 32, GPU: &GPU{Count: 2, Devices: []string{"0", "3"}},
		Ports: []Port{
			{Container: 80}, {HostIP: netip.MustParseAddr("127.0.0.1"), Host: 53, Container: 53, Protocol: "udp"}, {Host: 7000, HostLast: 7009, Container: 70},
		},
		HealthCheck: &HealthCheck{
			Kind: ExecProbe, Command: []string{"/bin/sh", "-c", "curl localhost"},
			Interval: Duration(5 * time.Second), Timeout: Duration(30 * time.Second), Retries: 3,
		},
		Rollout: Rollout{Strategy: Rolling, Parallelism: 3, Delay: Duration(2 * time.Second), FailureAction: RollBack, Order: StartFirst},
		Watch: Watch{RulesOnly: true, Rules: []WatchRule{
			{Path: dir + "/web", Ignore: []string{"*.tmp"}, SyncTo: "/src", Restart: true},
			{Path: dir + "/web/lock", Rebuild: true},
			{Path: dir + "/web/conf", SyncTo: "/conf", Exec: []string{"reload", "now"}},
		}},
	}
	web.Init = true
	app := &App{
		Snapshot: Snapshot{
			App: "shop", Services: []Service{agent, db, web},
			Workers: []Worker{{GPU: &GPU{Count: -1}, Workload: Workload{
				Name: "migrate", Image: "tools:2", Pull: "always", NetworkMode: "none", Memory: -1, Pids: -1, Options: options,
				Volumes:   []Mount{{Kind: NamedMount, Source: "data", Target: "/data", ReadOnly: true}},
				DependsOn: []string{"db"}, Dependencies: map[string]Dependency{"db": {StartOnly: true}},
			}}},
			Volumes: []Volume{
				{Name: "bound", Driver: HostDriver, Path: "/srv"},
				{Name: "data", Driver: LocalDriver, StoredAs: "kept"},
				{Name: "nfs", Driver: NFSDriver, Server: "192.0.2.9", Path: "/export", Options: "ro"},
			},
			Networks: []Network{{Name: "back", SharedAs: "shared", Internal: true}, {Name: "default"}},
			Secrets:  []Secret{{Name: "password", File: dir + "/password.txt"}, {Name: "token", Variable: "TOKEN"}},
		},
		Environment: map[string]string{"TOKEN": "hunter2"}, Inactive: []string{"debug"},
	}
	for _, name := range append(strings.Fields(".env base.yaml compose.yaml local.env parts/.env parts/db.yaml raw.env web.env"), overrideFiles...) {
		app.Files = append(app.Files, filepath.Join(dir, name))
	}
	slices.Sort(app.Files)
	return app
}

func diffApps(want, got any) string {
	return cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}), cmpopts.IgnoreFields(App{}, "Dir", "Origins"))
}

func TestComposeMeaningInAnyEncoding(t *testing.T) {
	wide := func(order binary.AppendByteOrder, text string) (data []byte) {
		for _, unit := range utf16.Encode([]rune("\uFEFF" + text)) {
			data = order.AppendUint16(data, unit)
		}
		return data
	}
	for name, encode := range map[string]func(string) []byte{
		"clean":    func(s string) []byte { return []byte(s) },
		"BOM CRLF": func(s string) []byte { return []byte("\uFEFF" + strings.ReplaceAll(s, "\n", "\r\n")) },
		"UTF-16LE": func(s string) []byte { return wide(binary.LittleEndian, strings.ReplaceAll(s, "\n", "\r\n")) },
		"UTF-16BE": func(s string) []byte { return wide(binary.BigEndian, s) },
	} {
		t.Run(name, func(t *testing.T) {
			dir := enterProject(t, shopProject)
			for _, file := range txtar.Parse([]byte(shopProject)).Files {
				if err := os.WriteFile(file.Name, encode(string(file.Data)), 0o644); err != nil {
					t.Fatal(err)
				}
			}
			app := mustLoadCompose(t, Source{})
			if diff := diffApps(shopApp(dir), app); diff != "" {
				t.Error(diff)
			}
			text, _ := json.Marshal(app.Snapshot)
			if s := string(text); strings.Contains(s, "null") || strings.Contains(s, "hunter2") || !strings.Contains(s, `"entrypoint":[]`) {
				t.Errorf("want no null, no secret and an empty entrypoint in %s", s)
			}
		})
	}
}

func TestComposeConfigMeansTheSame(t *testing.T) {
	enterProject(t, shopProject)
	text, err := ComposeConfig(Source{})
	if err != nil || strings.Contains(string(text), "hunter2") || strings.Contains(string(text), "swordfish") {
		t.Fatalf("error %v, or a secret in:\n%s", err, text)
	}
	if err := os.WriteFile("merged.yaml", text, 0o644); err != nil {
		t.Fatal(err)
	}
	// An optional dependency on a service that is left out is left out too.
	if diff := diffApps(mustLoadCompose(t, Source{}).Snapshot, mustLoadCompose(t, Source{Files: []string{"merged.yaml"}}).Snapshot); diff != "" {
		t.Errorf("%s\nfrom:\n%s", diff, text)
	}
}

func TestComposeNameAndProfiles(t *testing.T) {
	const project = `
-- compose.yaml --
services:
  web: {image: "web:${TAG:-none}"}
  a: {image: a, profiles: [one]}
  b: {image: b, profiles: [one, two]}
-- named.yaml --
name: From.File
-- start/.env --
COMPOSE_FILE=compose.yaml:named.yaml
TAG=start
-- other.env --
TAG=other
COMPOSE_PROJECT_NAME=from-env
COMPOSE_PROFILES=two
`
	named, other := []string{"compose.yaml", "named.yaml"}, []string{"other.env"}
	for _, test := range []struct {
		src  Source
		want string
	}{
		{Source{}, "shop web:none"},
		{Source{Files: named}, "fromfile web:none"},
		{Source{Files: named, EnvFiles: other}, "from-env b web:other"},
		{Source{EnvFiles: other, Name: "flag", Profiles: []string{"none"}}, "flag web:other"},
		{Source{Profiles: []string{"*"}}, "shop a b web:none"},
		{Source{Wanted: []string{"a"}}, "shop a b web:none"},
		{Source{ProjectDir: "start"}, "fromfile web:start"},
		{Source{Files: named[:1], ProjectDir: "My App-"}, "myapp web:none"},
	} {
		enterProject(t, project)
		app := mustLoadCompose(t, test.src)
		got := []string{app.App}
		for _, s := range app.Services {
			got = append(got, s.Image)
		}
		if strings.Join(got, " ") != test.want || len(app.Services)+len(app.Inactive) != 3 {
			t.Errorf("%+v: got %q and inactive %q, want %q", test.src, got, app.Inactive, test.want)
		}
	}
	t.Chdir("start")
	t.Setenv("COMPOSE_FILE", "../compose.yaml")
	if app := mustLoadCompose(t, Source{}); app.Services[0].Image != "web:start" {
		t.Errorf("the working directory's .env gave %s", app.Services[0].Image)
	}
	_, err := Load(Source{Name: "Shop"})
	if invalid, ok := errors.AsType[*Invalid](err); !ok || !slices.ContainsFunc(invalid.Errors, func(p Problem) bool { return strings.Contains(p.Message, "bad project name") }) {
		t.Errorf("a name with a capital: %v", err)
	}
}
