package manifest

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/pelletier/go-toml/v2"
	"github.com/santhosh-tekuri/jsonschema/v6"
)

func compiledSchema(t *testing.T) *jsonschema.Schema {
	t.Helper()
	document, err := jsonschema.UnmarshalJSON(strings.NewReader(Schema()))
	if err != nil {
		t.Fatal(err)
	}
	compiler := jsonschema.NewCompiler()
	if err := compiler.AddResource("manifest.json", document); err != nil {
		t.Fatal(err)
	}
	return compiler.MustCompile("manifest.json")
}

// tableSchema goes from a key's schema to that of the table, or the tables in the list, that it holds.
func tableSchema(s *jsonschema.Schema) *jsonschema.Schema {
	if s.Ref != nil {
		s = s.Ref
	}
	if items, ok := s.Items.(*jsonschema.Schema); ok && items.Properties != nil {
		return items
	}
	return s
}

func TestSchemaAndManualHaveTheLoadersKeys(t *testing.T) {
	text, err := os.ReadFile("testdata/everything.toml")
	if err != nil {
		t.Fatal(err)
	}
	var manual []byte
	for _, name := range []string{"manifest", "routing", "tls"} {
		page, err := os.ReadFile("../docs/" + name + ".md")
		if err != nil {
			t.Fatal(err)
		}
		manual = append(manual, page...)
	}
	root := compiledSchema(t)
	for _, table := range readText(string(text)).tables {
		s := root
		for _, key := range table.path {
			next, named := s.AdditionalProperties.(*jsonschema.Schema)
			if !named {
				next = s.Properties[key]
			}
			if next == nil {
				t.Fatalf("the schema has no %q", table.path)
			}
			s = tableSchema(next)
		}
		if table.asked == nil { // It is absent here, and present elsewhere.
			continue
		}
		if diff := cmp.Diff(slices.Compact(slices.Sorted(slices.Values(table.asked))), slices.Sorted(maps.Keys(s.Properties))); diff != "" {
			t.Errorf("%q (-loader +schema):\n%s", table.path, diff)
		}
		for key, property := range s.Properties {
			if tableSchema(property).Description == "" {
				t.Errorf("%q has no description for %s", table.path, key)
			}
			if !slices.ContainsFunc([]string{"`" + key + "`", "[" + key + ".", key + "]", "." + key + "`"}, func(s string) bool { return strings.Contains(string(manual), s) }) {
				t.Errorf("the manual lacks %s of %q", key, table.path)
			}
		}
	}
}

func TestSchemaJudgesAsTheLoaderDoes(t *testing.T) {
	texts := []string{
		"service.a = {}", "service.a = { image = 'x', replicas = 241 }", "service.a = { image = 'x', imgae = 'x' }", "name = 'A'\nworker.a.image = 'x'",
		"service.a = { image = 'x', restart = 'on_failure:3' }", "service.a = { image = 'x', env = ['A'] }", "service.a = { image = 'x', watch = ['/'] }",
		"cron.a = { image = 'x' }", "cron.a = { image = 'x', every = 0 }", "cron.a = { image = 'x', every = '1d' }", "cron.a = { build = '/', every = 60 }",
	}
	everything, err := os.ReadFile("testdata/everything.toml")
	if err != nil {
		t.Fatal(err)
	}
	manual, err := os.ReadFile("../docs/manifest.md")
	if err != nil {
		t.Fatal(err)
	}
	valid := []string{string(everything)}
	for _, block := range strings.Split(string(manual), "```toml\n")[1:] {
		example, _, _ := strings.Cut(block, "```")
		valid = append(valid, example)
	}
	schema := compiledSchema(t)
	for _, text := range append(texts, valid...) {
		var document map[string]any
		if err := toml.Unmarshal([]byte(text), &document); err != nil {
			t.Fatal(err)
		}
		r := readText(text)
		loads := r.errors == nil && !slices.ContainsFunc(r.app.Warnings, func(p Problem) bool { return strings.HasPrefix(p.Message, "unknown key") })
		if err := schema.Validate(document); loads != (err == nil) || !loads && slices.Contains(valid, text) {
			t.Errorf("%s\nthe loader says %v %v, and the schema %v", text, r.errors, r.app.Warnings, err)
		}
	}
}
