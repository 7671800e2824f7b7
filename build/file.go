package build

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"

	"yoq/internal/textfile"
)

// maxFileSize bounds a build file and a .dockerignore.
const maxFileSize = 4 << 20

// file is a parsed build file, of either format.
type file struct {
	name   string
	escape rune
	args   []instructions.ArgCommand // before the first FROM
	stages []instructions.Stage
}

// readFile also fills in the request's context and file.
func readFile(req *Request) (*file, error) {
	given := cmp.Or(req.Context, ".")
	dir, err := filepath.Abs(given)
	if info, statErr := os.Stat(dir); err != nil || statErr != nil || !info.IsDir() {
		return nil, fmt.Errorf("the context %s is not a directory; name the one that holds the files to build from", given)
	}
	req.Context = dir
	if req.File == "" {
		names := map[string][]string{
			"":           {"Dockerfile", "build.toml", "Containerfile"},
			"dockerfile": {"Dockerfile", "Containerfile"},
			"toml":       {"build.toml"},
		}[req.Format]
		i := slices.IndexFunc(names, func(name string) bool {
			_, err := os.Stat(filepath.Join(dir, name))
			return err == nil
		})
		if i < 0 {
			return nil, fmt.Errorf("%s has no %s; name a build file with -f", given, strings.Join(names, " or "))
		}
		req.File = filepath.Join(given, names[i])
	}
	text, err := readText(req.File)
	if err != nil {
		return nil, err
	}
	if req.Format == "toml" || req.Format == "" && strings.EqualFold(filepath.Ext(req.File), ".toml") {
		return parseTOML(req.File, text)
	}
	return parseDockerfile(req.File, text)
}

// readText refuses a legacy encoding, except in comments, where it does no harm.
func readText(name string) (string, error) {
	text, err := textfile.Read(name, maxFileSize)
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !utf8.ValidString(line) && !strings.HasPrefix(strings.TrimSpace(line), "#") {
			return "", fmt.Errorf("%s:%d: not UTF-8; save the file as UTF-8 or UTF-16", name, number)
		}
	}
	return text, err
}

func parseDockerfile(name, text string) (*file, error) {
	f := &file{name: name}
	parsed, err := parser.Parse(strings.NewReader(text))
	if err != nil {
		return nil, f.syntaxError(err)
	}
	f.escape = parsed.EscapeToken
	return f, f.load(parsed.AST)
}

func (f *file) load(ast *parser.Node) (err error) {
	if f.stages, f.args, err = instructions.Parse(ast, nil); err != nil {
		return f.syntaxError(err)
	}
	if len(f.stages) == 0 {
		return f.errorAt(ast.Location(), errors.New("there is no stage; start one with FROM"))
	}
	for i, stage := range f.stages {
		if first, _ := instructions.HasStage(f.stages, stage.Name); stage.Name != "" && first != i {
			return f.errorAt(stage.Location, fmt.Errorf("another stage is called %s; rename one", stage.Name))
		}
	}
	return nil
}

// syntaxError puts the line, which the parser gives in its own words, first.
func (f *file) syntaxError(err error) error {
	var where []parser.Range
	if located, ok := errors.AsType[*parser.LocationError](err); ok && len(located.Locations) > 0 {
		where = located.Locations[0]
	}
	text := err.Error()
	if strings.HasPrefix(text, "dockerfile parse error on line ") {
		_, text, _ = strings.Cut(text, ": ")
	}
	return f.errorAt(where, errors.New(text))
}

func (f *file) errorAt(where []parser.Range, err error) error {
	line := 1
	if len(where) > 0 {
		line = max(where[0].Start.Line, 1)
	}
	return fmt.Errorf("%s:%d: %w", f.name, line, err)
}

func (f *file) target(name string) (int, error) {
	if name == "" {
		return len(f.stages) - 1, nil
	}
	if i, ok := instructions.HasStage(f.stages, name); ok {
		return i, nil
	}
	var names []string
	for _, stage := range f.stages {
		if stage.Name != "" {
			names = append(names, stage.Name)
		}
	}
	return 0, fmt.Errorf("%s has no stage %q; its named stages are: %s", f.name, name, cmp.Or(strings.Join(names, ", "), "none"))
}

// parseInstruction parses text that must be exactly one instruction, as if it
// stood at a line.
func parseInstruction(text string, line int) (*parser.Node, error) {
	parsed, err := parser.Parse(strings.NewReader(text))
	if err != nil {
		return nil, err
	}
	if len(parsed.AST.Children) != 1 {
		return nil, fmt.Errorf("%q is not one instruction; end a line that goes on with a backslash", text)
	}
	node := parsed.AST.Children[0]
	node.StartLine, node.EndLine = line, line
	return node, nil
}
