package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2/unstable"

	"yoq/internal/textfile"
)

const (
	maxManifest = 1 << 20
	// maxProblems is how many errors, and how many warnings, are worth reading.
	maxProblems = 1000
)

// reader turns one manifest into an App. It converts, and fills in defaults.
// The rules that values obey are [Snapshot.check]'s.
type reader struct {
	app       *App
	file, dir string
	errors    []Problem
	// variables come from Source.EnvFiles.
	variables map[string]string
	envFiles  map[string][]string
	tables    []*table
	// ports and envBytes count what a short file can multiply.
	ports, envBytes int
}

func loadManifest(src Source) (*App, error) {
	r, err := newReader(src)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Read(r.file, maxManifest)
	if err != nil {
		return nil, err
	}
	r.read(text, src)
	return r.result()
}

func newReader(src Source) (*reader, error) {
	r := &reader{file: src.Files[0], variables: map[string]string{}, envFiles: map[string][]string{}}
	file, err := filepath.Abs(r.file)
	if err != nil {
		return nil, err
	}
	r.app = &App{Files: []string{file}}
	dir := filepath.Dir(file)
	if isStream(file) {
		dir = "."
	}
	if r.dir, err = filepath.Abs(cmp.Or(src.ProjectDir, dir)); err != nil {
		return nil, err
	}
	r.app.Dir = r.dir
	for _, name := range src.EnvFiles {
		env, err := r.readEnvFile(name)
		if err != nil {
			return nil, err
		}
		for _, variable := range env {
			name, value, _ := strings.Cut(variable, "=")
			r.variables[name] = value
		}
	}
	return r, nil
}

func (r *reader) lookup(name string) (string, bool) {
	value, set := os.LookupEnv(name)
	if !set {
		value, set = r.variables[name]
	}
	return value, set
}

func (r *reader) read(text string, src Source) {
	if len(src.Profiles) > 0 {
		r.warnAt(0, "a manifest has no profiles; drop --profile, and name the services that you want")
	}
	in := interpolator{lookup: r.lookup, warn: r.warnAt}
	text, origins, err := in.text(text)
	if err != nil {
		r.failAt(0, err.Error())
		return
	}
	if !utf8.ValidString(text) {
		row := slices.IndexFunc(strings.Split(text, "\n"), func(line string) bool { return !utf8.ValidString(line) })
		r.failAt(origins[row], "not UTF-8; save the file as UTF-8 or UTF-16")
		return
	}
	tree := parseTree(text, origins, r.failAt)
	if tree == nil {
		return
	}
	root := r.open(tree, nil)
	root.snapshot(src.Name)
	r.unknownKeys()
	at := func(report func(int, string)) func([]string, string) {
		return func(path []string, message string) {
			if n, fresh := tree.find(path); fresh {
				report(n.line, message)
			}
		}
	}
	r.app.check(at(r.failAt))
	r.app.advise(at(r.warnAt))
}

func (r *reader) result() (*App, error) {
	for _, problems := range []*[]Problem{&r.errors, &r.app.Warnings} {
		order := map[string]int{r.file: 1}
		for _, p := range *problems {
			order[p.File] = cmp.Or(order[p.File], len(order)+1)
		}
		slices.SortStableFunc(*problems, func(a, b Problem) int { return cmp.Or(order[a.File]-order[b.File], a.Line-b.Line) })
		if len(*problems) == maxProblems {
			*problems = append(*problems, Problem{File: r.file, Message: "there may be more; mend these first"})
		}
		*problems = slices.Compact(*problems)
	}
	if r.errors != nil {
		return nil, &Invalid{r.errors, r.app.Warnings}
	}
	r.app.normalize()
	return r.app, nil
}

// find returns the source of a path in the snapshot, or the nearest table above
// it. It is fresh unless an error in it has been reported already.
func (n *node) find(path []string) (_ *node, fresh bool) {
	for _, key := range path {
		next := cmp.Or(n.moved[key], n.fields[key])
		if i, err := strconv.Atoi(key); next == nil && err == nil && 0 <= i && i < len(n.children) {
			next = n.children[i]
		}
		if next == nil || n.bad {
			return n, !n.bad
		}
		n = next
	}
	return n, !n.bad && (n.kind != unstable.Array || !slices.ContainsFunc(n.children, func(item *node) bool { return item.bad }))
}

func (r *reader) unknownKeys() {
	for _, t := range r.tables {
		for _, n := range t.children {
			if len(r.app.Warnings) < maxProblems && !slices.Contains(t.asked, n.key) {
				where := "at the top level"
				if t.path != nil {
					where = fmt.Sprintf("in [%.200s]", strings.Join(t.path, "."))
				}
				r.warnf(n, "unknown key %.80q %s is ignored; %s", n.key, where, guessOr(n.key, t.asked, t.listKeys()))
			}
		}
	}
}

func (t *table) listKeys() string {
	if keys := slices.Compact(slices.Sorted(slices.Values(t.asked))); len(keys) <= 10 {
		return "use " + alternatives(keys)
	}
	return "`yoq validate --schema` lists the keys"
}

func note(problems *[]Problem, file string) func(line int, message string) {
	return func(line int, message string) {
		if len(*problems) < maxProblems {
			*problems = append(*problems, Problem{file, line, message})
		}
	}
}

func (r *reader) failAt(line int, message string) { note(&r.errors, r.file)(line, message) }
func (r *reader) warnAt(line int, message string) { note(&r.app.Warnings, r.file)(line, message) }

func (r *reader) failf(n *node, format string, args ...any) {
	if !n.bad {
		r.failAt(n.line, fmt.Sprintf(format, args...))
	}
	n.bad = true
}

func (r *reader) warnf(n *node, format string, args ...any) {
	if !n.bad {
		r.warnAt(n.line, fmt.Sprintf(format, args...))
	}
}

// hostPath makes a node's path absolute.
func (r *reader) hostPath(n *node, name string) string {
	dir := r.dir
	if name == "~" || strings.HasPrefix(name, "~/") {
		home, err := os.UserHomeDir()
		if err != nil {
			r.failf(n, "~ stands for $HOME, which is not set; set it, or write the whole path")
		}
		dir, name = home, "."+name[1:]
	}
	if name == "" || strings.ContainsRune(name, 0) {
		r.failf(n, `%.80q is not a path; write one like "./data"`, name)
	} else if filepath.IsAbs(name) {
		return filepath.Clean(name)
	}
	return filepath.Join(dir, name)
}

// expectedPath is hostPath for what must exist by the time that the app runs.
func (r *reader) expectedPath(n *node, name, remedy string) string {
	absolute := r.hostPath(n, name)
	if !isPresent(absolute) {
		r.warnf(n, "%.200q does not exist; %s", absolute, remedy)
	}
	return absolute
}

// readEnvFile reads a file once, however many workloads name it.
func (r *reader) readEnvFile(name string) ([]string, error) {
	absolute, err := filepath.Abs(name)
	if env, read := r.envFiles[absolute]; read || err != nil {
		return env, err
	}
	text, err := textfile.Read(name, maxManifest)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no env file %.200q; create it, or correct the path", name)
	} else if err != nil {
		return nil, err
	}
	r.app.Files = append(r.app.Files, absolute)
	r.envFiles[absolute] = parseDotenv(text, r.lookup, note(&r.errors, name), note(&r.app.Warnings, name))
	return r.envFiles[absolute], nil
}
