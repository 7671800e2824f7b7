package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v4"

	"yoq/internal/app"
	"yoq/internal/certs/issuer"
	"yoq/internal/rollout"
	"yoq/internal/view"
	"yoq/test/promised"
)

type parameter struct{ Name, In string }

type operation struct {
	Security   []map[string][]string
	Parameters []parameter
	Responses  map[string]yaml.Node
}

func TestOpenAPIHasTheRoutes(t *testing.T) {
	var document struct {
		Paths map[string]map[string]yaml.Node
	}
	check(t, yaml.Unmarshal([]byte(openAPI), &document))
	var described, served []string
	for path, item := range document.Paths {
		var shared []parameter
		if node, ok := item["parameters"]; ok {
			check(t, node.Decode(&shared))
		}
		for method, node := range item {
			if method == "parameters" || method == "description" || method == "summary" {
				continue
			}
			var op operation
			check(t, node.Decode(&op))
			scope := string(public)
			for _, alternative := range op.Security {
				scope = strings.Join(slices.Concat(slices.Collect(maps.Values(alternative))...), ",")
			}
			described = append(described, fmt.Sprint(strings.ToUpper(method), " ", path, " ", scope))
			for _, name := range variable.FindAllStringSubmatch(path, -1) {
				if !slices.Contains(slices.Concat(shared, op.Parameters), parameter{name[1], "path"}) || len(op.Responses) == 0 {
					t.Errorf("%s %s lacks the parameter %s, or responses", method, path, name[1])
				}
			}
		}
	}
	for _, rt := range new(Server).routes() {
		served = append(served, fmt.Sprint(rt.method, " ", strings.ReplaceAll(rt.pattern, "...", ""), " ", rt.scope))
	}
	promised.Check(t, "testdata/routes.txt", served)
	slices.Sort(served)
	slices.Sort(described)
	if diff := cmp.Diff(served, described); diff != "" {
		t.Errorf("(-served +described)\n%s", diff)
	}
}

func TestOpenAPIFitsTheAnswers(t *testing.T) {
	var tree any
	check(t, yaml.Unmarshal([]byte(openAPI), &tree))
	compiler := jsonschema.NewCompiler()
	check(t, compiler.AddResource("openapi.json", tree))
	fits := func(pointer string, text []byte) {
		t.Helper()
		schema, err := compiler.Compile("openapi.json#" + pointer)
		check(t, err)
		value, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
		check(t, err)
		if err := schema.Validate(value); err != nil {
			t.Errorf("%s: %v", pointer, err)
		}
	}
	for _, ref := range regexp.MustCompile(`\$ref: "#(.*?)"`).FindAllStringSubmatch(openAPI, -1) {
		if strings.Contains(ref[1], "/schemas/") {
			_, err := compiler.Compile("openapi.json#" + ref[1])
			check(t, err)
		} else if !strings.Contains(openAPI, "\n    "+ref[1][strings.LastIndexByte(ref[1], '/')+1:]+":") {
			t.Errorf("%s leads nowhere", ref[1])
		}
	}

	f := newFixture(t)
	snapshot := `{"app_name": "a", "services": [{"name": "web", "image": "nginx"}]}`
	f.expect(f.token, "POST", "/v1/policies", `{"source": "web", "target": "192.0.2.0/24", "action": "deny"}`, 200, "ok")
	for path, method := range map[string]string{"/version": "get", "/v1/audit": "get", "/v1/policies": "get", "/v1/secrets": "get", "/cluster/status": "get", "/apps/dry-run": "post"} {
		answer := f.send(f.token, strings.ToUpper(method), path, snapshot)
		fits("/paths/"+url.PathEscape(strings.ReplaceAll(path, "/", "~1"))+"/"+method+"/responses/200/content/application~1json/schema", answer.Body.Bytes())
	}
	f.expect(f.token, "POST", "/deploy", `{"services": []}`, 400, "")
	f.expect(f.token, "DELETE", "/v1/policies/web/192.0.2.0/24", "", 200, "removed")

	posted, err := parseSnapshot([]byte(snapshot))
	check(t, err)
	release := app.Release{ID: "1", Status: rollout.Recorded, Record: app.Record{Trigger: app.Applied, Snapshot: posted.Snapshot}, Rollout: rollout.Rollout{Control: rollout.Active}}
	summary := app.Summary{Current: release, Previous: &release}
	for name, value := range map[string]any{
		"Snapshot": posted.Snapshot, "Report": view.NewReport(release), "AppStatus": view.NewAppStatus(summary),
		"HistoryEntry": view.NewHistory(summary, "", []app.Release{release})[0],
		"Container":    containerJSON{Status: "created"}, "Image": imageJSON{}, "WorkerRun": WorkerRun{},
		"Certificate": issuer.Certificate{Source: "acme"},
	} {
		text, err := json.Marshal(value)
		check(t, err)
		fits("/components/schemas/"+name, text)
	}
}
