package compose

import (
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/compose-spec/compose-go/v2/dotenv"
	"github.com/compose-spec/compose-go/v2/template"
	"github.com/compose-spec/compose-go/v2/types"

	"yoq/internal/container"
)

// interpolate replaces the variables in a scalar, once.
func (p *Project) interpolate(n *node, env types.Mapping) bool {
	if n.interpolated || !strings.Contains(n.text, "$") {
		return true
	}
	var text string
	ok := p.substitute(n.text, Position{n.at.File, n.textLine}, env.Resolve, func(lookup lookup) (err error) {
		text, err = template.Substitute(n.text, lookup)
		return err
	})
	if ok {
		n.text, n.interpolated = text, true
	}
	return ok
}

type lookup = func(name string) (string, bool)

// substitute runs one of compose-go's expansions of a text that begins at start, and reports its problems.
func (p *Project) substitute(text string, start Position, find lookup, expand func(lookup) error) bool {
	for line := range strings.Lines(text) {
		// compose-go scans the rest of a line again after each default.
		if !p.spend(start, cost{0, strings.Count(line, "${") * len(line)}) {
			return false
		}
	}
	unset := map[string]bool{}
	err := guard(func() error {
		return expand(func(name string) (string, bool) {
			value, set := find(name)
			unset[name] = !set
			if !p.spend(start, cost{1, len(value)}) {
				return "", true
			}
			return value, set
		})
	})
	lines := map[string]Position{}
	for use := range variableUses(text) {
		at := Position{start.File, start.Line + use.line}
		if use.required {
			lines[use.name] = at
		}
		if unset[use.name] && use.plain {
			p.warnAt(at, "variable %s is not set, so it is empty; set it, or give a default as in ${%[1]s:-value}", use.name)
		}
	}
	// An env file's text is never quoted, as it may be a secret.
	var line int
	if missing, ok := errors.AsType[*template.MissingRequiredError](err); ok {
		if at, found := lines[missing.Variable]; found {
			start = at
		}
		p.errorAt(start, "%v; set it in the environment or in .env", missing)
	} else if invalid, ok := errors.AsType[*template.InvalidTemplateError](err); ok {
		start.Line += strings.Count(text[:max(0, strings.Index(text, invalid.Template))], "\n")
		p.errorAt(start, "bad variable; write ${NAME} or ${NAME:-default}, and $$ for a dollar sign")
	} else if err != nil {
		if inner := errors.Unwrap(err); inner != nil {
			_, _ = fmt.Sscanf(inner.Error(), "line %d:", &line) // If it fails, the first line will do.
		}
		if strings.Contains(err.Error(), "unterminated quoted value") { // Then its line is the file's last.
			_, value, _ := strings.Cut(err.Error(), "unterminated quoted value ")
			line = 1 + strings.Count(text[:max(0, strings.LastIndex(text, value))], "\n")
		}
		start.Line += max(line-1, 0)
		p.errorAt(start, "not a variable; write NAME=value, with no space in the name, and close every quote")
	}
	return err == nil && !p.used.exceeded()
}

type variableUse struct {
	name string
	line int // from 0
	// plain is $NAME or ${NAME}, and required ${NAME?…} or ${NAME:?…}.
	plain, required bool
}

func variableUses(text string) iter.Seq[variableUse] {
	return func(yield func(variableUse) bool) {
		parts := strings.Split(strings.ReplaceAll(text, "$$", " "), "$")
		line := strings.Count(parts[0], "\n")
		for _, part := range parts[1:] {
			inner, braced := strings.CutPrefix(part, "{")
			rest := strings.TrimLeft(inner, wordCharacters)
			required := braced && strings.HasPrefix(strings.TrimPrefix(rest, ":"), "?")
			if !yield(variableUse{inner[:len(inner)-len(rest)], line, !braced || strings.HasPrefix(rest, "}"), required}) {
				return
			}
			line += strings.Count(part, "\n")
		}
	}
}

// readEnvFile adds a file's variables to vars. Its references are to outer, and then to vars.
func (p *Project) readEnvFile(path string, from Position, vars types.Mapping, outer lookup) {
	text, ok := p.read(path, from)
	if !ok {
		return
	}
	find := func(name string) (string, bool) {
		if value, set := outer(name); set {
			return value, true
		}
		return vars.Resolve(name)
	}
	p.substitute(text, Position{p.display(path), 1}, find, func(lookup lookup) error {
		// Without a final newline, the parser misreads a bare name on the last line.
		return dotenv.ParseWithFormat(strings.NewReader(text+"\n"), path, vars, lookup, dotenv.DotEnv)
	})
}

// withEnvFiles returns env and what the files add to it; by default dir's .env.
func (p *Project) withEnvFiles(env types.Mapping, dir string, files []string, from Position) types.Mapping {
	if len(files) == 0 {
		path := filepath.Join(dir, ".env")
		p.Files = append(p.Files, path)
		if info, err := os.Stat(path); err == nil && !info.IsDir() { // A Python environment often has the name.
			files = []string{path}
		}
	}
	vars := types.Mapping{}
	for _, file := range files {
		p.readEnvFile(absolute(file), from, vars, env.Resolve)
	}
	maps.Copy(vars, env)
	return vars
}

// resolveVariables gives bare names their values, and merges env and label files in.
func (p *Project) resolveVariables(s *types.ServiceConfig, env types.Mapping) {
	at := Path{"services", s.Name}
	for _, variables := range []types.MappingWithEquals{s.Environment, buildArgs(s)} {
		variables.Resolve(func(name string) (string, bool) {
			value, set := env[name]
			return value, set && p.spend(p.Locate(at), cost{0, len(value)})
		})
	}
	buildArgs(s).RemoveEmpty()

	explicit := s.Environment.ToMapping()
	vars, files := explicit.Clone(), map[string]string{}
	p.EnvFileOf[s.Name] = files
	for _, file := range s.EnvFiles {
		at := at.Key("env_file").Item(file.Path)
		if _, err := os.Stat(file.Path); errors.Is(err, fs.ErrNotExist) {
			p.Files = append(p.Files, file.Path)
			if file.Required {
				p.Errorf(at, "%s does not exist; create it, or set required: false", p.display(file.Path))
			}
			continue
		}
		before := vars.Clone()
		switch file.Format {
		case "", dotenv.DotEnv:
			p.readEnvFile(file.Path, p.Locate(at), vars, func(name string) (string, bool) {
				if value, set := env[name]; set {
					return value, true
				}
				return explicit.Resolve(name)
			})
		case "raw":
			if _, ok := p.read(file.Path, p.Locate(at)); ok {
				raw, err := container.ReadEnvFile(file.Path)
				if err != nil {
					p.Errorf(at, "%v", err)
				}
				maps.Copy(vars, types.NewMapping(raw))
			}
		default:
			p.Errorf(at.Key("format"), "unknown format %q; use raw, or leave it out", file.Format)
		}
		for name, value := range vars {
			if was, set := before[name]; (!set || was != value) && s.Environment[name] == nil {
				files[name] = p.display(file.Path)
			}
		}
		p.spend(p.Locate(at), cost{0, len(vars)})
	}
	s.Environment, s.EnvFiles = vars.ToMappingWithEquals().OverrideBy(s.Environment), nil

	if len(s.LabelFiles) > 0 {
		labels := types.Mapping{}
		for _, file := range s.LabelFiles {
			p.readEnvFile(file, p.Locate(at.Key("label_file").Item(file)), labels, labels.Resolve)
		}
		maps.Copy(labels, s.Labels)
		s.Labels, s.LabelFiles = types.Labels(labels), nil
	}
}

func buildArgs(s *types.ServiceConfig) types.MappingWithEquals {
	if s.Build == nil {
		return nil
	}
	return s.Build.Args
}
