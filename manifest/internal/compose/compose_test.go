package compose

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/schema"
	"github.com/compose-spec/compose-go/v2/types"
	"github.com/google/go-cmp/cmp"
	"github.com/rogpeppe/go-internal/txtar"
)

func noSuggestion(string, []string) string { return "" }

// Each archive is a project, and its comment has the files to load.
func TestAgreesWithComposeGoLoader(t *testing.T) {
	archives, _ := filepath.Glob("testdata/*.txtar")
	if len(archives) == 0 {
		t.Fatal("no archives")
	}
	for _, name := range archives {
		archive, err := txtar.ParseFile(name)
		if err != nil {
			t.Fatal(err)
		}
		t.Run(filepath.Base(name), func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "My.Shop")
			if err := txtar.Write(archive, dir); err != nil {
				t.Fatal(err)
			}
			t.Chdir(dir)
			t.Setenv("FROM_SHELL", "shell")
			agree(t, strings.Fields(string(archive.Comment)))
		})
	}
}

func agree(t *testing.T, files []string) {
	options, err := cli.NewProjectOptions(files, cli.WithOsEnv, cli.WithEnvFiles(), cli.WithDotEnv, cli.WithDefaultProfiles(), cli.WithDiscardEnvFile)
	if err != nil {
		t.Fatal(err)
	}
	want, err := options.LoadProject(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	got := Read(Options{Files: files, Nearest: noSuggestion})
	for _, problem := range got.Problems() {
		if !problem.Warning {
			t.Error(problem)
		}
	}
	if diff := cmp.Diff(meaning(t, want), meaning(t, &got.Project)); diff != "" {
		t.Errorf("-loader +Read:\n%s", diff)
	}
}

// meaning leaves out the defaults that package manifest supplies.
func meaning(t *testing.T, p *types.Project) any {
	for name, s := range p.Services {
		if s.Build != nil && s.Build.Dockerfile == "Dockerfile" {
			s.Build.Dockerfile = ""
		}
		s.LabelFiles = nil
		p.Services[name] = s
	}
	delete(p.Networks, "default")
	p.Extensions = nil
	text, err := p.MarshalJSON()
	var value map[string]any
	if err != nil || json.Unmarshal(text, &value) != nil {
		t.Fatal(err)
	}
	value["disabled"] = slices.Sorted(slices.Values(p.DisabledServiceNames()))
	return value
}

// The keys come from compose-go's types, and must take in those of its schema.
func TestKnowsEveryKeyOfTheSchema(t *testing.T) {
	var root map[string]any
	if err := json.Unmarshal([]byte(schema.Schema), &root); err != nil {
		t.Fatal(err)
	}
	seen := 0
	var walk func(s any, typ reflect.Type, at string)
	walk = func(s any, typ reflect.Type, at string) {
		for slices.Contains([]reflect.Kind{reflect.Pointer, reflect.Slice, reflect.Map}, typ.Kind()) {
			typ = typ.Elem()
		}
		object, _ := s.(map[string]any)
		if typ.Kind() != reflect.Struct || object == nil {
			return
		}
		if ref, ok := object["$ref"].(string); ok {
			walk(root["$defs"].(map[string]any)[filepath.Base(ref)], typ, at)
		}
		for _, part := range slices.Concat(children(object["oneOf"]), children(object["allOf"]), children(object["patternProperties"]), []any{object["items"]}) {
			walk(part, typ, at)
		}
		properties, _ := object["properties"].(map[string]any)
		for key, property := range properties {
			if field, known := fieldsOf(typ)[key]; known {
				seen++
				walk(property, field.Type, at+"."+key)
			} else if at+key != "version" && at+key != "include" {
				t.Errorf("%s.%s would be called unknown", at, key)
			}
		}
	}
	if walk(root, reflect.TypeFor[types.Project](), ""); seen < 300 {
		t.Errorf("only %d keys were compared", seen)
	}
}

func TestHonouredKeysExistAndAreDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/compose.md")
	if err != nil {
		t.Fatal(err)
	}
	for pattern, entries := range honoured() {
		typ := reflect.TypeFor[types.Project]()
		for key := range strings.SplitSeq(pattern, ".") {
			for typ = fieldsOf(typ)[key].Type; typ.Kind() != reflect.Struct; {
				typ = typ.Elem()
			}
		}
		for _, entry := range entries {
			key, _, someValues := strings.Cut(entry, "=")
			if _, ok := fieldsOf(typ)[key]; !ok {
				t.Errorf("%s.%s is no key", pattern, key)
			}
			if !someValues && !strings.Contains(pattern, ".") && !strings.Contains(string(manual), "`"+key+"`") {
				t.Errorf("the manual lacks %s.%s", pattern, key)
			}
		}
	}
}

// The program would start about a sixth slower with these.
func TestLoaderIsNotImported(t *testing.T) {
	for _, pattern := range []string{"*.go", "../../*.go"} {
		files, _ := filepath.Glob(pattern)
		for _, file := range slices.DeleteFunc(files, func(f string) bool { return strings.HasSuffix(f, "_test.go") }) {
			text, _ := os.ReadFile(file)
			for _, slow := range []string{`/v2/loader"`, `/v2/cli"`, `/v2/schema"`} {
				if strings.Contains(string(text), slow) {
					t.Errorf("%s imports %s", file, slow)
				}
			}
		}
	}
}
