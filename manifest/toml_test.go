package manifest

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"
)

// readText loads a manifest that is said to be m.toml.
func readText(text string) *reader {
	src := Source{Files: []string{"m.toml"}, ProjectDir: "/nowhere/demo"}
	r, _ := newReader(src) // With no env files, it fails only if there is no working directory.
	r.read(text, src)
	return r
}

// inTree makes files in a new working directory, which it returns.
func inTree(t *testing.T, files map[string]string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "My Shop")
	for name, text := range files {
		file := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, []byte(text), 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	t.Chdir(dir)
	t.Setenv("COMPOSE_FILE", "")
	return dir
}

func loadValid(t *testing.T, src Source) *App {
	t.Helper()
	app, err := Load(src)
	if err != nil {
		t.Fatal(err)
	}
	return app
}

func indented(t rapid.TB, s Snapshot) string {
	data, err := json.MarshalIndent(s, "", "  ")
	if err != nil {
		t.Fatal(err)
	}
	return string(data) + "\n"
}

func TestTOMLSnapshot(t *testing.T) {
	app := loadValid(t, Source{Files: []string{"testdata/everything.toml"}})
	want, err := os.ReadFile("testdata/everything.json")
	if err != nil {
		t.Fatal(err)
	}
	got := strings.ReplaceAll(indented(t, app.Snapshot), filepath.Dir(app.Files[0]), "/dir")
	if diff := cmp.Diff(string(want), got); diff != "" || app.Warnings != nil {
		t.Errorf("warnings %v; snapshot (-want +got):\n%s", app.Warnings, diff)
	}
	survivesJSON(t, app.Snapshot)
}

func survivesJSON(t rapid.TB, s Snapshot) {
	text := indented(t, s)
	var back Snapshot
	if err := errors.Join(json.Unmarshal([]byte(text), &back), back.Validate()); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	if diff := cmp.Diff(text, indented(t, back)); diff != "" || strings.Contains(text, `": null`) {
		t.Fatalf("the snapshot has a null, or changed in JSON:\n%s\n%s", diff, text)
	}
}

// Whatever lines are dropped or mixed up, a manifest is refused with lines that
// it has, or gives a snapshot that survives JSON.
func TestTOMLMutations(t *testing.T) {
	text, err := os.ReadFile("testdata/everything.toml")
	if err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, func(t *rapid.T) {
		lines := strings.Split(string(text), "\n")
		for range rapid.IntRange(1, 5).Draw(t, "changes") {
			i, j := rapid.IntRange(0, len(lines)-1).Draw(t, "i"), rapid.IntRange(0, len(lines)-1).Draw(t, "j")
			key, _, _ := strings.Cut(lines[i], "=")
			_, value, _ := strings.Cut(lines[j], "=")
			lines[i] = rapid.SampledFrom([]string{"", lines[j], key + "=" + value, lines[i][:len(lines[i])/2]}).Draw(t, "line")
		}
		loadsOrExplains(t, strings.Join(lines, "\n"))
	})
}

func loadsOrExplains(t rapid.TB, text string) {
	app, err := readText(text).result()
	if err == nil {
		survivesJSON(t, app.Snapshot)
		return
	}
	invalid, _ := errors.AsType[*Invalid](err)
	for _, p := range slices.Concat(invalid.Errors, invalid.Warnings) {
		if p.File == "m.toml" && p.Line > strings.Count(text, "\n")+1 {
			t.Fatalf("no such line: %s", p)
		}
	}
}

func FuzzTOML(f *testing.F) {
	text, err := os.ReadFile("testdata/everything.toml")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(text))
	f.Add("[service.a]\nimage = 'x'\n[[service.a.secrets]]\nname = '''b'''\n")
	f.Fuzz(func(t *testing.T, text string) {
		if !strings.Contains(text, "env_file") { // It would read this machine's files.
			loadsOrExplains(t, text)
		}
	})
}

func TestTOMLEncodings(t *testing.T) {
	inTree(t, map[string]string{"manifest.toml": ""})
	rapid.Check(t, func(t *rapid.T) {
		word := rapid.StringMatching(`[a-zé日😀]{1,8}`).Draw(t, "word")
		order := rapid.SampledFrom([]binary.AppendByteOrder{nil, binary.LittleEndian, binary.BigEndian}).Draw(t, "UTF-16")
		mark, ending := rapid.SampledFrom([]string{"", "\uFEFF"}).Draw(t, "mark"), rapid.SampledFrom([]string{"\n", "\r\n"}).Draw(t, "ending")
		for name, text := range map[string]string{
			"manifest.toml": "[service.a]\nimage = 'x'\nenv_file = 'vars'\ncommand = ['''\n" + word + "\n''']\nodd = 1\n",
			"vars":          "A=" + word + "\nB='1\n2'\n",
		} {
			text = mark + strings.ReplaceAll(text, "\n", ending)
			data := []byte(text)
			if order != nil {
				data = nil
				for _, unit := range utf16.Encode([]rune(text)) {
					data = order.AppendUint16(data, unit)
				}
			}
			if err := os.WriteFile(name, data, 0o644); err != nil {
				t.Fatal(err)
			}
		}
		app, err := Load(Source{})
		if err != nil {
			t.Fatal(err)
		}
		got := slices.Concat(app.Services[0].Command, app.Services[0].Env)
		if want := []string{word + "\n", "A=" + word, "B=1\n2"}; !slices.Equal(got, want) || app.Warnings[0].Line != 7 {
			t.Fatalf("got %q and %v; want %q and a warning on line 7", got, app.Warnings, want)
		}
	})
}

func TestTOMLPathsAndVariables(t *testing.T) {
	dir := inTree(t, map[string]string{
		"a:b/manifest.toml": `[service.Web]
build = "."
env_file = ["one.env", "two.env"]
env = ["C=env", "TAG=${TAG}", "PICK=${PICK}"]
volumes = ["..:/up", "~/:/home"]
[secret.s]
variable = "TAG"`,
		"a:b/one.env": "A=one\nB=one\nC=one\n", "a:b/two.env": "B=two\n", "vars": "TAG=file\nPICK=file\n",
	})
	t.Setenv("HOME", "/home/me")
	t.Setenv("PICK", "shell")
	app := loadValid(t, Source{Files: []string{"a:b"}, EnvFiles: []string{"vars"}})
	want := Workload{
		Name: "Web", Image: "a-b-web", Build: &Build{Context: dir + "/a:b"}, Command: []string{}, DependsOn: []string{},
		Env:     []string{"A=one", "B=two", "C=env", "TAG=file", "PICK=shell"},
		Volumes: []Mount{{Kind: BindMount, Source: dir, Target: "/up"}, {Kind: BindMount, Source: "/home/me", Target: "/home", Create: true}},
	}
	if diff := cmp.Diff(want, app.Services[0].Workload); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	files := []string{dir + "/a:b/manifest.toml", dir + "/vars", dir + "/a:b/one.env", dir + "/a:b/two.env"}
	if !slices.Equal(app.Files, files) || app.Environment["TAG"] != "file" || len(app.Environment) != 1 {
		t.Errorf("files %q, environment %v", app.Files, app.Environment)
	}
	if app := loadValid(t, Source{Files: []string{"a:b"}, Name: "other"}); app.App != "other" || app.Services[0].Image != "other-web" {
		t.Errorf("with a name: app %q, image %q", app.App, app.Services[0].Image)
	}

	if err := os.WriteFile("a:b/two.env", []byte("B=two\nmy password\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(Source{Files: []string{"a:b"}}); !strings.HasPrefix(fmt.Sprint(err), "a:b/two.env:2: not a variable") {
		t.Errorf("a bad env file gave %v", err)
	}
}

func TestTOMLLimits(t *testing.T) {
	const service = "[service.a]\nimage = 'x'\n"
	numbered := func(n int, format string) string {
		var text strings.Builder
		for i := range n {
			fmt.Fprintf(&text, format, i)
		}
		return text.String()
	}
	t.Setenv("BIG", strings.Repeat("x", 100_000))
	for want, text := range map[string]string{
		"larger than the limit":      service + strings.Repeat("#", maxManifest),
		"more than 8 MiB":            service + "# " + strings.Repeat("${BIG}", 100),
		"longer than 253":            "[service." + strings.Repeat("a", 400_000) + "]\ndepends_on = [" + strings.Repeat("'b',", 100_000) + "]",
		"the limit is 1000":          numbered(1001, "[worker.w%d]\nimage = 'x'\n"),
		"more than 65535 ports":      service + "ports = [" + strings.Repeat("'1-65535',", 50_000) + "]",
		"there may be more":          service + "depends_on = [" + numbered(20_000, "'s%d',") + "]\n" + numbered(50_000, "k%d = 1\n"),
		"not TOML":                   service + strings.Repeat("a = '''${A:-\n", 60_001),
		"env files add more than 32": numbered(40, "[worker.w%d]\nimage = 'x'\nenv_file = 'big'\n"),
	} {
		inTree(t, map[string]string{"manifest.toml": text, "big": "A=" + strings.Repeat("x", 1_000_000)})
		if _, err := Load(Source{}); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %.200v, want %q", err, want)
		}
	}
}

func TestLocate(t *testing.T) {
	inTree(t, map[string]string{
		"manifest.toml": "", "compose.yml": "", "docker-compose.yml": "", "compose.override.yaml": "",
		"old/docker-compose.yaml": "", "empty/.keep": "",
	})
	for _, test := range []struct {
		src            Source
		variable, want string
	}{
		{Source{}, "", "manifest.toml"},
		{Source{}, "compose.yml", "manifest.toml"},
		{Source{Compose: true}, "", "compose.yml compose.override.yaml"},
		{Source{Compose: true}, "docker-compose.yml:compose.yml", "docker-compose.yml compose.yml"},
		{Source{Compose: true, ProjectDir: "empty"}, "", "compose.yml compose.override.yaml"},
		{Source{ProjectDir: "empty"}, "compose.yml", "compose.yml"},
		{Source{Files: []string{"./compose.yml"}}, "manifest.toml", "./compose.yml"},
		{Source{Files: []string{"old/"}}, "", "old/docker-compose.yaml"},
		{Source{ProjectDir: "empty"}, "", "error: empty has no manifest.toml"},
		{Source{Files: []string{"gone.toml"}}, "", `error: there is no file "gone.toml"`},
	} {
		t.Setenv("COMPOSE_FILE", test.variable)
		found, err := test.src.locate()
		message, fails := strings.CutPrefix(test.want, "error: ")
		if fails && !strings.Contains(fmt.Sprint(err), message) || !fails && strings.Join(found.Files, " ") != test.want {
			t.Errorf("%+v with COMPOSE_FILE=%s: got %q, %v; want %s", test.src, test.variable, found.Files, err, test.want)
		}
	}
}

func TestFormatGoesByContent(t *testing.T) {
	for text, want := range map[string]bool{
		"# a: b\n\n[service.a]": true, `name = "a:b"`: true, "": true,
		"# a = b\nservices:\n": false, "---\n": false, `{"services": {}}`: false, "x-list: [a=b]": false,
	} {
		inTree(t, map[string]string{"app": text})
		if got := isManifest("app"); got != want {
			t.Errorf("isManifest(%q) = %t", text, got)
		}
	}
}

func TestAnyDirectoryNamesAnApp(t *testing.T) {
	if got := AppName("_My Shop.v2-"); got != "my-shop-v2" || AppName("店") == AppName("家") {
		t.Errorf("got %q, %q and %q", got, AppName("店"), AppName("家"))
	}
	rapid.Check(t, func(t *rapid.T) {
		name := AppName(rapid.OneOf(rapid.String(), rapid.StringMatching(`[a_.-]{0,70}`)).Draw(t, "directory"))
		if _, err := readText(fmt.Sprintf("name = %q\nworker._a.build = '.'", name)).result(); err != nil {
			t.Fatal(err)
		}
	})
}

func TestValidateNamesKeys(t *testing.T) {
	var s Snapshot
	if err := json.Unmarshal([]byte(`{"app_name": "a", "workers": [{"name": "w", "image": "x", "depends_on": ["v"],
		"volumes": [{"kind": "bind", "source": "here", "target": "/a"}]}]}`), &s); err != nil {
		t.Fatal(err)
	}
	want := `workers.w.depends_on.0: unknown service "v"; did you mean "w"?
workers.w.volumes.0.source: source "here" is not absolute; start it with /`
	if err := s.Validate(); fmt.Sprint(err) != want {
		t.Errorf("got %v", err)
	}
}
