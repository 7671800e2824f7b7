package manifest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/txtar"
	"pgregory.net/rapid"
)

func composeProblems(t interface{ Fatal(...any) }, src Source) (errs, warnings []Problem) {
	app, err := Load(src)
	if invalid, ok := errors.AsType[*Invalid](err); ok {
		return invalid.Errors, invalid.Warnings
	} else if err != nil {
		t.Fatal(err)
	}
	return nil, app.Warnings
}

// A line in these archives that has a problem ends with "# error: REGEXP" or "# warning: REGEXP".
func TestComposeProblems(t *testing.T) {
	archives, _ := filepath.Glob("testdata/compose/*.txtar")
	if len(archives) == 0 {
		t.Fatal("no archives")
	}
	mark := regexp.MustCompile(` +# (error|warning): (.*)`)
	for _, name := range archives {
		t.Run(filepath.Base(name), func(t *testing.T) {
			archive, err := txtar.ParseFile(name)
			if err != nil {
				t.Fatal(err)
			}
			want := map[string]*regexp.Regexp{}
			for _, file := range archive.Files {
				for i, line := range strings.Split(string(file.Data), "\n") {
					if m := mark.FindStringSubmatch(line); m != nil {
						want[fmt.Sprintf("%s:%d: %s", file.Name, i+1, m[1])] = regexp.MustCompile(m[2])
					}
				}
			}
			enterProject(t, mark.ReplaceAllString(string(txtar.Format(archive)), ""))
			errs, warnings := composeProblems(t, Source{})
			for kind, problems := range map[string][]Problem{"error": errs, "warning": warnings} {
				for _, p := range problems {
					place := fmt.Sprintf("%s:%d: %s", p.File, p.Line, kind)
					if pattern := want[place]; pattern == nil || !pattern.MatchString(p.Message) || strings.Contains(p.Message, "hunter2") {
						t.Errorf("%s: %s\nwant %v", place, p.Message, pattern)
					}
					delete(want, place)
				}
			}
			for place, pattern := range want {
				t.Errorf("%s: nothing, want %s", place, pattern)
			}
		})
	}
}

func TestComposeRefusesWhatMultiplies(t *testing.T) {
	// doubling repeats a line, in which %[1]d is its number and %[2]d the one before.
	doubling := func(line string) (text string) {
		for i := 1; i < 50; i++ {
			text += fmt.Sprintf(line, i, i-1) + "\n"
		}
		return text
	}
	const file, web = "-- compose.yaml --\n", "services: {web: {image: web}}\n"
	for name, archive := range map[string]string{
		"aliases":   file + web + "x-0: &a0 [x]\n" + doubling("x-%[1]d: &a%[1]d [*a%[2]d, *a%[2]d]"),
		"merges":    file + web + "x-0: &a0 {k: v}\n" + doubling("x-%[1]d: &a%[1]d {<<: [*a%[2]d, *a%[2]d]}"),
		"long text": file + web + "x-a: &a " + strings.Repeat("x", 500_000) + "\nx-b: [" + strings.Repeat("*a,", 100) + "]\n",
		"variables": file + web + "-- .env --\nV0=xx\n" + doubling("V%[1]d=$V%[2]d$V%[2]d"),
		"defaults":  file + "services: {web: {image: '" + strings.Repeat("${A:-}", 100_000) + "'}}\n",
		"includes":  file + "include: [49.yaml]\n-- 0.yaml --\n" + doubling("-- %[1]d.yaml --\ninclude: [%[2]d.yaml, %[2]d.yaml]"),
		"ports":     file + "services: {web: {image: web, ports: [" + strings.Repeat("1-65535,", 1000) + "]}}\n",
		"size":      file + web + strings.Repeat("#\n", 1<<19),
	} {
		t.Run(name, func(t *testing.T) {
			enterProject(t, archive)
			if errs, _ := composeProblems(t, Source{}); len(errs) != 1 || !strings.Contains(errs[0].Message, "the limit of") {
				t.Errorf("got %.500v, want one error about the limit", fmt.Sprint(errs))
			}
		})
	}
}

// checkComposeText demands that loading ends, with problems that each have a line and a suggestion.
func checkComposeText(t interface{ Fatal(...any) }, dir, text string) {
	file := filepath.Join(dir, "compose.yaml")
	if err := os.WriteFile(file, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	errs, warnings := composeProblems(t, Source{Files: []string{file}, Name: "app"})
	for _, p := range slices.Concat(errs, warnings) {
		if p.File == "" || p.Line < 1 || p.Message == "" || p.File == file && p.Line > len(text)+1 {
			t.Fatal("a problem with no place: ", p)
		}
	}
	if errs == nil {
		if _, err := ComposeConfig(Source{Files: []string{file}, Name: "app"}); err != nil {
			t.Fatal(err)
		}
	}
}

// Random bytes seldom get past YAML, so this puts odd values where good ones were.
func TestComposeSurvivesAnyValueAnywhere(t *testing.T) {
	dir := enterProject(t, shopProject)
	original, _ := os.ReadFile("compose.yaml")
	leaves := regexp.MustCompile(`\[[^\[\]{}]*\]|\{[^\[\]{}]*\}|"[^"\n]*"|[\w./]+`).FindAllIndex(original, -1)
	values := []string{
		"null", `""`, "-1", "0", "1e30", ".nan", "true", "x", "web", "db", "service:web", "[]", "[[]]", "[null]", "[web]", "{}", "{a: }", "{a: [b]}",
		"!reset null", "!override []", "$", "${A:?}", "a:b:c:d", "/", "..", `"\0"`, "extends", "ports", "volumes", "build",
	}
	rapid.Check(t, func(t *rapid.T) {
		text := string(original)
		picked := rapid.SliceOfNDistinct(rapid.IntRange(0, len(leaves)-1), 1, 3, rapid.ID).Draw(t, "leaves")
		for _, i := range slices.Backward(slices.Sorted(slices.Values(picked))) {
			text = text[:leaves[i][0]] + rapid.SampledFrom(values).Draw(t, "value") + text[leaves[i][1]:]
		}
		checkComposeText(t, dir, text)
	})
}

func FuzzCompose(f *testing.F) {
	f.Add("x-a: &a {image: a}\nservices:\n  a: {<<: *a, ports: [1-2], volumes: ['./a:/a']}\n  b: {extends: a, user: !reset x}\n")
	f.Add("services:\n  a:\n    build: .\n    command: a ${B:-$C}\n    depends_on: [a]\n    secrets: [s]\nsecrets: {s: {external: true}}\n---\n")
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, text string) {
		if len(text) < 1<<16 && !strings.Contains(text, "file") && !strings.Contains(text, "include") { // Those would read anything on this machine.
			checkComposeText(t, dir, text)
		}
	})
}

func TestComposeLocatesBadBytes(t *testing.T) {
	for _, bad := range []string{"\x01", "\xff", "\x00"} {
		enterProject(t, "-- compose.yaml --\nservices:\n  é:\n    image: a"+bad+"\n    user: b\n")
		if errs, _ := composeProblems(t, Source{}); len(errs) != 1 || errs[0].Line != 3 {
			t.Errorf("%q: got %v, want one error on line 3", bad, errs)
		}
	}
}

func TestComposeNamesWhatIsHardToSee(t *testing.T) {
	for text, want := range map[string]string{
		"services:\n\tweb: {image: web}\n":                 "line 2 is indented with a tab",
		"name:\u00a0shop\nservices: {web: {image: web}}\n": "line 1 has a no-break space",
		"name: магазин\nservices: {web: {image: web}}\n":   `the name "магазин" is ignored`,
	} {
		enterProject(t, "-- compose.yaml --\n"+text)
		errs, warnings := composeProblems(t, Source{})
		if got := slices.Concat(errs, warnings); len(got) != 1 || !strings.Contains(got[0].Message, want) {
			t.Errorf("%q: got %v, want %q", text, got, want)
		}
	}
}
