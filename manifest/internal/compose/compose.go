// Package compose reads Compose files into compose-go's model, and remembers
// where each part of it was written.
//
// Interpolation, env files, short forms, merging, defaults and paths are all
// compose-go's. Its loader package, which strings them together, is not
// imported: it stops at the first problem, knows no lines, reads files of any
// size in UTF-8 only, and compiles five JSON Schema drafts whenever the
// program starts. A test holds this package to the loader's results.
package compose

import (
	"cmp"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
	"github.com/sirupsen/logrus"
)

// Options are those of `docker compose`. There must be a file.
type Options struct {
	Files, EnvFiles []string
	Name, Dir       string
	// SearchDir is where the files were looked for, if they were not named. Its .env counts too, and more.
	SearchDir string
	// Wanted names services whose profiles are enabled beside Profiles.
	Profiles, Wanted []string
	// Nearest returns what a word may be a misspelling of, or "".
	Nearest func(word string, known []string) string
}

// Project is what was read. A value that has an error is left out of it.
type Project struct {
	types.Project
	// Files lists all that was read or looked for, as absolute paths, some more than once.
	Files []string
	// SecretValues has the value of each secret that is taken from a variable, if that is set.
	SecretValues map[string]string
	// EnvFileOf gives, by service, the file of each variable that comes from one.
	EnvFileOf map[string]map[string]string
	// Partial says that whole files are missing, so that checking references would mislead.
	Partial bool

	opts        Options
	definitions model
	problems    map[Problem]bool
	fileOrder   map[string]int
	used        cost
}

// Read reads the files, and goes on after a problem wherever it can.
func Read(opts Options) *Project {
	p := newProject(opts)
	p.WorkingDir = absolute(cmp.Or(opts.Dir, filepath.Dir(opts.Files[0])))
	p.EnvFileOf = map[string]map[string]string{}

	var documents []*node
	for _, file := range opts.Files {
		documents = append(documents, p.parse(absolute(file), Position{})...)
	}
	p.Environment = p.projectEnvironment()
	p.Name = p.projectName(documents)
	p.Environment["COMPOSE_PROJECT_NAME"] = p.Name

	top := &scope{dir: p.WorkingDir, env: p.Environment, within: []string{absolute(opts.Files[0])}}
	p.definitions = p.load(documents, top)
	p.decodeDefinitions()
	p.readExtensions()
	p.selectProfiles()
	p.fillDefaults()
	p.warnOfIgnoredKeys()
	if len(p.Services)+len(p.DisabledServices) == 0 && !p.Partial {
		p.errorAt(Position{opts.Files[0], 1}, "there are no services; describe one under services:")
	} else if len(p.Services) == 0 && !p.Partial {
		p.warnAt(Position{opts.Files[0], 1}, "every service is in a profile that is not enabled; enable one with --profile")
	}
	return p
}

func newProject(opts Options) *Project {
	logrus.SetOutput(io.Discard) // What compose-go logs is reported here, with a line.
	return &Project{opts: opts, problems: map[Problem]bool{}, fileOrder: map[string]int{}, SecretValues: map[string]string{}}
}

// Environment returns the variables that choose the files of a project in dir. [Read] reports their problems.
func Environment(dir string, envFiles []string) map[string]string {
	p := newProject(Options{Files: []string{dir}, EnvFiles: envFiles})
	p.WorkingDir = absolute(dir)
	for _, file := range envFiles {
		if info, err := os.Stat(file); err != nil || !info.Mode().IsRegular() {
			return types.NewMapping(os.Environ()) // A pipe can be read only once.
		}
	}
	return p.projectEnvironment()
}

func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}

func resolve(dir, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(dir, path)
}

func (p *Project) projectEnvironment() types.Mapping {
	env := types.NewMapping(os.Environ())
	files := p.opts.EnvFiles
	if len(files) == 0 {
		files = splitList(env["COMPOSE_ENV_FILES"])
	}
	if disabled, _ := parseBool(env["COMPOSE_DISABLE_ENV_FILE"]); disabled && len(files) == 0 {
		return env
	}
	if dir := absolute(p.opts.SearchDir); p.opts.SearchDir != "" && dir != p.WorkingDir && len(files) == 0 {
		env = p.withEnvFiles(env, dir, nil, Position{})
	}
	return p.withEnvFiles(env, p.WorkingDir, files, Position{})
}

func splitList(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return r == ',' || r == ' ' })
}

func (p *Project) projectName(documents []*node) string {
	if name := cmp.Or(p.opts.Name, p.Environment["COMPOSE_PROJECT_NAME"]); name != "" {
		if name != normalizeName(name) {
			p.errorAt(Position{}, "bad project name %q; use up to 63 small letters and digits, with hyphens and underscores between them", name)
		}
		return cmp.Or(normalizeName(name), "app")
	}
	for _, document := range slices.Backward(documents) {
		n := document.child("name")
		if n == nil || n.kind != scalar || !p.interpolate(n, p.Environment) || n.text == "" {
			continue
		}
		if name := normalizeName(n.text); name != "" {
			return name
		}
		p.warnAt(n.at, "the name %.80q is ignored; write one with letters from a to z, or digits", n.text)
	}
	name := normalizeName(filepath.Base(p.WorkingDir))
	if name == "" {
		p.errorAt(Position{p.opts.Files[0], 1}, "the directory's name does not make a project name; set name:")
	}
	return cmp.Or(name, "app")
}

// normalizeName does as Compose does, and then makes a DNS label of it.
func normalizeName(name string) string {
	name = strings.TrimLeft(strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' || r == '_' || r == '-' {
			return r
		}
		return -1
	}, strings.ToLower(name)), "_-")
	return strings.TrimRight(name[:min(len(name), 63)], "_-")
}
