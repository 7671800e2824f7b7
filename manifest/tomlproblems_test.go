package manifest

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
	"github.com/rogpeppe/go-internal/txtar"
)

func TestTOMLProblems(t *testing.T) {
	archive, err := txtar.ParseFile("testdata/problems.txtar")
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("LINES", "one\ntwo\nthree")
	for _, file := range archive.Files {
		t.Run(file.Name, func(t *testing.T) {
			r := readText(string(file.Data))
			for mark, problems := range map[string][]Problem{"#! ": r.errors, "#? ": r.app.Warnings} {
				for i, line := range strings.Split(string(file.Data), "\n") {
					_, want, marked := strings.Cut(line, mark)
					found := slices.IndexFunc(problems, func(p Problem) bool { return p.Line == i+1 && strings.Contains(p.Message, want) })
					if marked && found < 0 {
						t.Errorf("nothing for line %d: %s", i+1, line)
					} else if marked {
						problems = slices.Delete(problems, found, found+1)
					}
				}
				for _, p := range problems {
					t.Errorf("unexpected %s%s", mark, p)
				}
			}
		})
	}
}

func TestEmptyManifest(t *testing.T) {
	if _, err := readText("# nothing\n").result(); !strings.HasPrefix(fmt.Sprint(err), "m.toml: there is nothing to run") {
		t.Errorf("got %v", err)
	}
}

// The tree has its own rules for what may be defined twice, which must be the library's.
func FuzzTreeAgreesWithDecoder(f *testing.F) {
	for _, text := range []string{
		"[a.b]\n[a]\nc=1", "[a]\n[a]", "a.b=1\n[a]", "a.b=1\n[a.c]", "[a.b.c]\n[a]\nb.d=1", "a={}\na.b=1", "a={}\n[a.b]",
		"[[a]]\n[a.b]\n[[a]]\n[a.b]", "a=[]\n[[a]]", "[[a]]\n[a]", "[a]\n[[a]]", "a={b.c=1,b.d=2}", "a=[[1],[{b=1,b=2}]]", "a='",
	} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		refused := false
		parseTree(text, make([]int, strings.Count(text, "\n")+1), func(int, string) { refused = true })
		var document map[string]any
		err := toml.Unmarshal([]byte(text), &document)
		// Numbers and dates are judged only when they are read.
		if refused && err == nil || !refused && err != nil && !strings.ContainsAny(text, "023456789") && !strings.Contains(text, "11") {
			t.Errorf("refused is %t, and the decoder says %v", refused, err)
		}
	})
}
