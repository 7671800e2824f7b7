package build

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// tomlStage has its keys in the order in which they act.
type tomlStage struct {
	From        string   `toml:"from"`
	Arg         []string `toml:"arg"`
	Env         []string `toml:"env"`
	Workdir     string   `toml:"workdir"`
	User        string   `toml:"user"`
	Shell       []string `toml:"shell"`
	Steps       []string `toml:"steps"`
	Expose      []string `toml:"expose"`
	Volume      []string `toml:"volume"`
	Label       []string `toml:"label"`
	Healthcheck string   `toml:"healthcheck"`
	Stopsignal  string   `toml:"stopsignal"`
	Entrypoint  []string `toml:"entrypoint"`
	Cmd         []string `toml:"cmd"`
}

// tomlLowering turns TOML into the syntax tree of a Dockerfile.
type tomlLowering struct {
	*file
	lines map[string]int // of "stage.NAME.key", and of "stage.NAME.key.0" for an element
}

func parseTOML(name, text string) (*file, error) {
	l := tomlLowering{&file{name: name, escape: parser.DefaultEscapeToken}, tomlLines(text)}
	var document struct {
		tomlStage
		Stage map[string]tomlStage `toml:"stage"`
	}
	if err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(&document); err != nil {
		return nil, l.decodeError(err)
	}
	ast := new(parser.Node)
	var err error
	if len(document.Stage) == 0 {
		ast.Children, err = l.lower(document.tomlStage, "")
	} else {
		ast.Children, err = l.lowerAll(document.Stage)
	}
	if err != nil {
		return nil, err
	}
	return l.file, l.loadLowered(ast)
}

// loadLowered carries each ADD's --from past the Dockerfile parser, which would refuse it.
func (l tomlLowering) loadLowered(ast *parser.Node) error {
	var sources []string // of each ADD, in order
	for _, node := range ast.Children {
		if strings.EqualFold(node.Value, "add") {
			sources = append(sources, takeFrom(node))
		}
	}
	if err := l.load(ast); err != nil {
		return err
	}
	for _, stage := range l.stages {
		for i, command := range stage.Commands {
			if add, ok := command.(*instructions.AddCommand); ok {
				stage.Commands[i] = addFrom{add, sources[0]}
				sources = sources[1:]
			}
		}
	}
	return nil
}

// takeFrom removes an instruction's --from, and returns its value or "".
func takeFrom(node *parser.Node) string {
	for i, flag := range node.Flags {
		if from, ok := strings.CutPrefix(flag, "--from="); ok {
			node.Flags = slices.Delete(node.Flags, i, i+1)
			return from
		}
	}
	return ""
}

func (l tomlLowering) errorOn(line int, err error) error {
	return l.errorAt([]parser.Range{{Start: parser.Position{Line: line}}}, err)
}

func (l tomlLowering) decodeError(err error) error {
	var line int
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ = unknown.Errors[0].Position()
		key := strings.Join(unknown.Errors[0].Key(), ".")
		err = fmt.Errorf("unknown key %s; the keys are from, steps, and the instructions' names in lower case", key)
	} else if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ = bad.Position()
	}
	return l.errorOn(line, err)
}

// tomlLines finds where each key is. A syntax error is left to the decoder.
func tomlLines(text string) map[string]int {
	lines := map[string]int{}
	var p unstable.Parser
	p.Reset([]byte(text))
	line, counted := 1, 0
	lineOf := func(n *unstable.Node) int {
		if offset := int(n.Raw.Offset); offset > counted {
			line, counted = line+strings.Count(text[counted:offset], "\n"), offset
		}
		return line
	}
	for table := ""; p.NextExpression(); {
		e, key := p.Expression(), table
		if e.Kind != unstable.KeyValue {
			key = ""
		}
		for parts := e.Key(); parts.Next(); {
			key += string(parts.Node().Data) + "."
			if lines[key] == 0 {
				lines[key] = lineOf(parts.Node())
			}
		}
		if e.Kind != unstable.KeyValue {
			table = key
		} else if e.Value().Kind == unstable.Array {
			for i, elements := 0, e.Value().Children(); elements.Next(); i++ {
				lines[fmt.Sprint(key, i)] = lineOf(elements.Node())
			}
		}
	}
	return lines
}

// lowerAll keeps the file's order, but puts a stage before those that use it.
func (l tomlLowering) lowerAll(stages map[string]tomlStage) ([]*parser.Node, error) {
	names := slices.Sorted(maps.Keys(stages))
	slices.SortStableFunc(names, func(a, b string) int { return l.lines["stage."+a+"."] - l.lines["stage."+b+"."] })
	spelt := map[string]string{} // A stage may be named in any case.
	for _, name := range names {
		spelt[strings.ToLower(name)] = name
	}
	var ordered []*parser.Node
	done := map[string]bool{} // false while its dependencies are being placed
	var place func(name string) error
	place = func(name string) error {
		if finished, begun := done[name]; finished {
			return nil
		} else if begun {
			return l.errorOn(l.lines["stage."+name+"."], fmt.Errorf("stage %s depends on itself; break the cycle", name))
		}
		done[name] = false
		nodes, err := l.lower(stages[name], name)
		if err != nil {
			return err
		}
		for _, used := range stagesUsed(name, stages[name].From, nodes) {
			if stage, ok := spelt[strings.ToLower(used)]; ok {
				if err := place(stage); err != nil {
					return err
				}
			}
		}
		done[name] = true
		ordered = append(ordered, nodes...)
		return nil
	}
	for _, name := range names {
		if err := place(name); err != nil {
			return nil, err
		}
	}
	return ordered, nil
}

func stagesUsed(name, from string, nodes []*parser.Node) []string {
	var used []string
	if !strings.EqualFold(from, name) { // A stage may have its base image's name.
		used = append(used, from)
	}
	for _, node := range nodes {
		for _, flag := range node.Flags {
			for field := range strings.SplitSeq(strings.TrimPrefix(strings.TrimPrefix(flag, "--"), "mount="), ",") {
				if stage, ok := strings.CutPrefix(field, "from="); ok {
					used = append(used, stage)
				}
			}
		}
	}
	return used
}

func (l tomlLowering) lower(s tomlStage, name string) ([]*parser.Node, error) {
	table, from := "", s.From
	if name != "" {
		table, from = "stage."+name+".", s.From+" AS "+name
	}
	if s.From == "" {
		return nil, l.errorOn(l.lines[table], errors.New(`the key from is missing; write from = "IMAGE"`))
	}
	var nodes []*parser.Node
	for _, key := range []struct {
		name   string
		values []string
	}{
		{"from", single(from)}, {"arg", s.Arg}, {"env", s.Env}, {"workdir", single(s.Workdir)}, {"user", single(s.User)},
		{"shell", execForm(s.Shell)}, {"steps", s.Steps}, {"expose", s.Expose}, {"volume", s.Volume}, {"label", s.Label},
		{"healthcheck", single(s.Healthcheck)}, {"stopsignal", single(s.Stopsignal)},
		{"entrypoint", execForm(s.Entrypoint)}, {"cmd", execForm(s.Cmd)},
	} {
		for i, text := range key.values {
			line := max(l.lines[table+key.name+"."], l.lines[fmt.Sprint(table, key.name, ".", i)])
			var err error
			if key.name == "steps" {
				err = checkStep(text)
			} else {
				text = strings.ToUpper(key.name) + " " + text
			}
			var node *parser.Node
			if err == nil {
				node, err = parseInstruction(text, line)
			}
			if err != nil {
				return nil, l.errorOn(line, err)
			}
			nodes = append(nodes, node)
		}
	}
	return nodes, nil
}

func checkStep(text string) error {
	switch words := strings.Fields(text); {
	case len(words) < 2:
		return fmt.Errorf("step %q has no arguments; write a keyword and its arguments, as in \"run make\"", text)
	case strings.EqualFold(words[0], "from"), strings.EqualFold(words[0], "onbuild"):
		return fmt.Errorf("%s cannot be a step; use [stage.NAME] tables, or a Dockerfile", words[0])
	}
	return nil
}

func single(value string) []string {
	if value == "" {
		return nil
	}
	return []string{value}
}

func execForm(words []string) []string {
	if words == nil {
		return nil
	}
	text, _ := json.Marshal(words) // Strings always can be.
	return []string{string(text)}
}
