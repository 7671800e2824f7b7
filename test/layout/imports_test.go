// Package layout checks the source and the manual against each other.
package layout

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var checkout = os.DirFS("../..")

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := fs.ReadFile(checkout, name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// rows maps each package of the architecture's first table to its place there.
func rows(t *testing.T) map[string]int {
	table, _, _ := strings.Cut(read(t, "docs/architecture.md"), "## Processes")
	places := map[string]int{}
	for place, row := range regexp.MustCompile("(?m)^\\| `(.*?)` \\|").FindAllStringSubmatch(table, -1) {
		for name := range strings.SplitSeq(row[1], "`, `") {
			places[name] = place
		}
	}
	return places
}

func TestImportsPointDownTheTable(t *testing.T) {
	places := rows(t)
	listedAs := func(dir string) string {
		for ; dir != "."; dir = path.Dir(dir) {
			if _, listed := places[dir]; listed {
				return dir
			}
		}
		return ""
	}
	for name := range places {
		if sources, _ := fs.Glob(checkout, name+"/*.go"); sources == nil {
			t.Errorf("the table has %s, which is no package", name)
		}
	}
	checked := 0
	err := fs.WalkDir(checkout, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		// In a linked worktree .git is a file, and skipping a file skips all that follow it.
		case entry.IsDir() && slices.Contains([]string{"test", "examples", ".cache", ".git"}, name):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		checked++
		file, err := parser.ParseFile(token.NewFileSet(), name, read(t, name), parser.ImportsOnly)
		if err != nil {
			return err
		}
		from := listedAs(path.Dir(name))
		if from == "" {
			t.Errorf("the table lacks %s", path.Dir(name))
		}
		for _, spec := range file.Imports {
			imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), "yoq/")
			if to := listedAs(imported); ours && to != from && places[to] <= places[from] {
				t.Errorf("%s imports %s, which is not below it", name, imported)
			}
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Fatalf("checked %d files: %v", checked, err)
	}
}
