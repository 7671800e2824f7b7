package observe

import (
	"bytes"
	"errors"
	"os/exec"
	"testing"

	"yoq/internal/state"
)

// The end-to-end test has promtool judge a whole host's, where no name can hold such characters.
func TestExposition(t *testing.T) {
	e := new(exposition)
	first, second := e.counter("a_total", "A."), e.gauge("b", "B.")
	first.count(labels{"absent", "", "name", "x\"} 1\nforged{y=\"\\\t\xff"}, 1<<53)
	second.add(labels{"absent", ""}, 0.000001)
	first.flag(labels{"k", "v", "l", "w"}, true)
	const want = "# HELP a_total A.\n# TYPE a_total counter\n" +
		`a_total{name="x\"} 1\nforged{y=\"\\` + "\t\uFFFD\"} 9007199254740992\n" +
		`a_total{k="v",l="w"} 1` + "\n" +
		"# HELP b B.\n# TYPE b gauge\nb 0.000001\n"
	if got := string(e.bytes()); got != want {
		t.Errorf("got\n%s\nnot\n%s", got, want)
	}
	promtool, err := exec.LookPath("promtool")
	if err != nil {
		promtool = "../../.cache/bin/promtool" // where scripts/require puts it
	}
	check := exec.Command(promtool, "check", "metrics")
	check.Stdin = bytes.NewReader(e.bytes())
	if output, err := check.CombinedOutput(); err != nil || len(output) > 0 {
		t.Errorf("promtool: %v: %s", err, output)
	}
}

func TestFind(t *testing.T) {
	services := []*service{
		{app: "blog", name: "db", title: "db.blog.yoq"},
		{app: "shop", name: "db", title: "db.shop.yoq"},
		{app: "shop", name: "API", title: "api.shop.yoq"},
		{app: "shop", name: "web", title: "web.shop.yoq"},
		{name: "web", title: "web"},
	}
	for name, want := range map[string]string{"db.shop.yoq": "db.shop.yoq", "blog/db": "db.blog.yoq", "api": "api.shop.yoq", "web": "web"} {
		if got, err := find(services, name); err != nil || got.title != want {
			t.Errorf("%s gave %+v, %v", name, got, err)
		}
	}
	if _, err := find(services, "db"); !errors.As(err, new(AmbiguousError)) {
		t.Errorf("a shared name gave %v", err)
	}
	if _, err := find(services, "blog/web"); !errors.Is(err, state.ErrNotFound) {
		t.Errorf("another app's service gave %v", err)
	}
}
