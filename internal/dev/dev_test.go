package dev

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"yoq/manifest"
)

func TestSurvivesEditors(t *testing.T) {
	r := newRig(t, "mkdir src; touch src/f one.conf app.toml")
	r.start(r.service("tree", "", "src:/src"), r.service("file", "", "one.conf:/one.conf"))
	for _, save := range []string{
		"echo x > $f",
		"echo x > $f.new; mv $f.new $f",
		"mv $f $f~; echo x > $f; rm $f~",
		"echo x > ${f}___jb_tmp___; mv $f ${f}___jb_old___; mv ${f}___jb_tmp___ $f; rm ${f}___jb_old___",
		"touch $f",
	} {
		r.expect("for f in src/f one.conf app.toml; do "+save+"; done", "restart tree", "restart file", "apply tree[]")
	}
	r.expect("cd src; echo x | tee .f.swp .f.swx f~ '#f#' 4913; ln -s me@here .#f; mkdir .git; touch .git/index")
}

func TestSurvivesFoldersAndLinks(t *testing.T) {
	r := newRig(t, "mkdir src v1 v2; touch src/f; ln -s v1 current")
	r.start(r.service("web", "", "src:/src", "made:/made"), r.service("linked", "", "current:/src"))
	r.expect("mkdir made")
	r.expect("mkdir -p src/a/b; echo x > src/a/b/f", "restart web")
	r.expect("mv src/a src/c", "restart web")
	r.expect("echo x > src/c/b/f", "restart web")

	r.expect("mv src away")
	r.hear("web: src is gone")
	r.expect("cp -r away src", "restart web")
	r.expect("echo x > src/c/b/f", "restart web")

	r.expect("echo x > v1/f", "restart linked")
	r.expect("ln -sfn v2 current", "restart linked")
	r.expect("echo x > v1/f")
	r.expect("echo x > v2/f", "restart linked")
}

func TestReloads(t *testing.T) {
	r := newRig(t, "mkdir a b; touch app.toml")
	r.start(r.service("old", "", "a:/src"))
	r.expect("echo x > secret", "apply old[]")

	r.locked(func() {
		r.broken = &manifest.Invalid{Errors: []manifest.Problem{{File: r.dir + "/app.toml", Line: 1, Message: "one"}, {File: r.dir + "/new.env", Message: "two"}}}
	})
	r.expect("echo x > app.toml")
	r.hear("old version keeps running:\napp.toml:1: one\nnew.env: two")
	r.expect("echo x > a/f", "restart old")

	r.setApp(r.service("new", "", "b:/src"))
	r.locked(func() { r.broken = nil })
	r.expect("echo x > new.env", "apply new[]")
	r.expect("echo x > a/f; echo x > b/f", "restart new")
}

func TestBuildsHoldNothingUp(t *testing.T) {
	r := newRig(t, "mkdir api web; touch api/Dockerfile api/f")
	api := r.service("api", "")
	api.Build = &manifest.Build{Context: r.dir + "/api"}
	r.hold, r.failing = make(chan struct{}), errors.New("no such instruction")
	r.start(api, r.service("web", "", "web:/src"))

	r.expect("echo x >> api/Dockerfile", "apply api[api]")
	r.expect("echo x >> api/f; echo x >> web/f", "restart web")
	r.locked(func() { r.failing = nil })
	close(r.hold)
	r.expect("true", "apply api[api]")
	r.hear("api: the rebuild failed, so the old version keeps running: no such instruction")

	r.expect("echo f > api/.dockerignore", "apply api[api]")
	r.expect("echo x >> api/f")
}

func TestRulesActInOrder(t *testing.T) {
	r := newRig(t, "mkdir -p src/old new; touch src/old/f new/f")
	web := r.service("web", "")
	web.Watch.Rules = []manifest.WatchRule{{Path: r.dir + "/src", Rebuild: true, SyncTo: "/app", Exec: []string{"make"}, Restart: true}}
	r.start(web)
	for _, step := range [][2]string{{"mv new src", "[new new/f]"}, {"mv src/old .", "[old old/f]"}} {
		r.shell(step[0])
		r.eventually("the restart", func() bool { return slices.Contains(r.calls, "restart web") })
		if got, want := strings.Join(r.settle(), "; "), "apply web[web]; sync web src /app "+step[1]+"; exec web [make]; restart web"; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestMeaning(t *testing.T) {
	r := newRig(t, `printf '\357\273\277/docs\r\nvendor\r\n!vendor/kept\r\nDockerfile\r\n' > .dockerignore; touch Dockerfile`)
	web := r.service("web", "", "src:/app", "lib:/app/lib")
	web.Build = &manifest.Build{Context: r.dir}
	web.Volumes = append(web.Volumes, manifest.Mount{Kind: manifest.AnonymousMount, Target: "/app/deps"})
	web.Watch.Ignore = []string{"tmp", "**/*.log", "!.vscode"}
	web.Watch.Rules = []manifest.WatchRule{
		{Path: r.dir + "/src/static", SyncTo: "/www", Ignore: []string{"raw"}},
		{Path: r.dir + "/conf", SyncTo: "/conf", Ignore: []string{"old"}},
		{Path: r.dir, Include: []string{"**/*.sql"}, SyncTo: "/sql"},
	}
	strict := r.service("strict", "", "src:/app")
	strict.Build, strict.Watch.RulesOnly = web.Build, true
	web.Watch.Rules, strict.Watch.Rules = web.Watch.Rules[:2], web.Watch.Rules[2:]

	for _, c := range []struct {
		service manifest.Service
		want    map[string]string
	}{
		{web, map[string]string{
			"Dockerfile": "rebuild", ".dockerignore": "rebuild", "go.mod": "rebuild", "vendor/kept/f": "rebuild",
			"src/f": "restart", "lib/f": "restart", "src/.vscode/f": "restart", "src/static/raw/f": "restart",
			"src/static/f": "/www", "conf/f": "/conf",
			"vendor/f": "", "src/a/f.log": "",
			"docs/f": "unwatched", "vendor/other/f": "unwatched", "src/tmp/f": "unwatched", "conf/old/f": "unwatched", "state/f": "unwatched",
			"src/deps/f": "unwatched", "src/lib/f": "unwatched", "src/a/node_modules/f": "unwatched", ".git/f": "unwatched",
		}},
		{strict, map[string]string{"src/a/f.sql": "/sql", "src/f": "", "Dockerfile": ""}},
	} {
		p, err := newPlan(&manifest.App{Snapshot: manifest.Snapshot{Services: []manifest.Service{c.service}}}, []string{r.dir + "/state"})
		r.must(err)
		for name, want := range c.want {
			path, got := r.dir+"/"+name, ""
			for _, s := range p.affected(path, false) {
				for _, rule := range s.meaning(path, false) {
					got += map[bool]string{true: "rebuild"}[rule.Rebuild] + rule.SyncTo + map[bool]string{true: "restart"}[rule.Restart]
				}
			}
			if !p.enters(path[:strings.LastIndex(path, "/")]) {
				got += "unwatched"
			}
			if got != want {
				t.Errorf("%s, %s: got %q, want %q", c.service.Name, name, got, want)
			}
		}
	}

	web.Watch.Ignore = []string{"a["}
	if _, err := newPlan(&manifest.App{Snapshot: manifest.Snapshot{Services: []manifest.Service{web}}}, nil); err == nil || !strings.Contains(err.Error(), `web: pattern "a["`) {
		t.Errorf("a broken pattern: %v", err)
	}
}
