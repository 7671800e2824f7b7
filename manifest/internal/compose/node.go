package compose

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v4"
)

type kind int

const (
	null kind = iota
	scalar
	sequence
	mapping
)

// node is a YAML value, with aliases and merge keys expanded.
type node struct {
	kind kind
	key  string   // in the mapping around it
	at   Position // of the key, if there is one
	// reset and override are Compose's tags. Both discard what earlier files said.
	reset, override bool
	children        []*node

	text         string
	number       bool // YAML takes it for one
	textLine     int
	interpolated bool

	mentions map[string][]*node // an index of a sequence, made on demand
}

func (n *node) child(key string) *node {
	if i := slices.IndexFunc(n.children, func(c *node) bool { return c.key == key }); i >= 0 && n.kind == mapping {
		return n.children[i]
	}
	return nil
}

const maxDepth = 100

// parse returns the documents of a file. Each is a mapping.
func (p *Project) parse(path string, from Position) []*node {
	text, ok := p.read(path, from)
	if !ok {
		p.Partial = true
		return nil
	}
	file := p.display(path)
	var documents []*node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		err := guard(func() error { return decoder.Decode(&document) })
		if errors.Is(err, io.EOF) {
			return documents
		}
		if err != nil {
			line, cause := explainSyntax(err, text)
			p.errorAt(Position{file, line}, "bad YAML: %s; %s", cause, syntaxRemedy(text, line))
			p.Partial = true
			return nil
		}
		for _, content := range document.Content {
			switch n := p.expand(content, file, 0); {
			case p.used.exceeded():
				return nil
			case n.kind == mapping:
				documents = append(documents, n)
			case n.kind != null:
				p.errorAt(n.at, "a Compose file is a mapping; start it with services:")
				p.Partial = true
			}
		}
	}
}

func explainSyntax(err error, text string) (line int, cause string) {
	load, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		return 1, err.Error()
	}
	mark := load.Mark
	// Where a quote or a key began says more than where the scanner gave up on it.
	if strings.Contains(load.ContextMsg, "quoted scalar") || strings.Contains(load.ContextMsg, "simple key") {
		mark = load.ContextMark
	}
	if mark.Line == 0 { // A bad byte has only an offset.
		mark.Line = 1 + strings.Count(text[:min(mark.Index, len(text))], "\n")
	}
	return min(mark.Line, strings.Count(strings.TrimSuffix(text, "\n"), "\n")+1), load.Message
}

// syntaxRemedy names what an editor does not show, on the line of an error or the one above.
func syntaxRemedy(text string, number int) string {
	for i, line := range strings.Split(text, "\n") {
		switch {
		case i+1 != number && i+2 != number:
		case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
			return fmt.Sprintf("line %d is indented with a tab, so use spaces", i+1)
		case strings.Contains(line, "\u00a0"):
			return fmt.Sprintf("line %d has a no-break space, so retype it as a plain one", i+1)
		}
	}
	return "check the indentation and quotes here and just above"
}

func (p *Project) expand(y *yaml.Node, file string, depth int) *node {
	n := &node{at: Position{file, max(y.Line, 1)}}
	if y.Kind == yaml.AliasNode {
		y = y.Alias
	}
	if depth > maxDepth {
		p.errorAt(n.at, "values nest more than %d deep; look for an alias within its own anchor", maxDepth)
		p.Partial = true
		return n
	}
	if !p.spend(n.at, cost{1, len(y.Value)}) {
		return n
	}
	n.reset, n.override = y.Tag == "!reset", y.Tag == "!override"
	switch {
	case n.reset:
	case y.Kind == yaml.MappingNode:
		n.kind, n.children = mapping, p.expandMapping(y, file, depth)
	case y.Kind == yaml.SequenceNode:
		n.kind = sequence
		for _, item := range y.Content {
			n.children = append(n.children, p.expand(item, file, depth+1))
		}
	default:
		n.setScalar(*y)
	}
	return n
}

// setScalar spells numbers and booleans as Compose does when it needs text: 0x10 is 16.
func (n *node) setScalar(y yaml.Node) {
	n.kind, n.text, n.textLine = scalar, y.Value, y.Line
	if y.Style&(yaml.LiteralStyle|yaml.FoldedStyle) != 0 {
		n.textLine++
	}
	if n.override {
		y.Tag = ""
	}
	var value any
	if y.Tag == "!!str" || guard(func() error { return y.Decode(&value) }) != nil {
		return
	}
	switch value := value.(type) {
	case nil:
		n.kind, n.text = null, ""
	case bool:
		n.text = strconv.FormatBool(value)
	case int, int64, uint64, float64:
		n.text, n.number = fmt.Sprint(value), true
	}
}

func (p *Project) expandMapping(y *yaml.Node, file string, depth int) []*node {
	var entries, merged []*node
	lines := map[string]int{}
	for pair := range slices.Chunk(y.Content, 2) {
		key, at := pair[0], Position{file, pair[0].Line}
		if key.Kind == yaml.AliasNode {
			key = key.Alias
		}
		value := p.expand(pair[1], file, depth+1)
		value.key, value.at = key.Value, at
		switch first, repeated := lines[key.Value]; {
		case !p.spend(at, cost{0, len(key.Value)}):
			return nil
		case key.Kind != yaml.ScalarNode:
			p.errorAt(at, "a key must be text; put quotes round a value that starts with { or [")
		case repeated:
			p.errorAt(at, "%.80q is given twice, first on line %d; merge the two", key.Value, first)
		case key.Tag != "!!merge":
			entries = append(entries, value)
		case value.kind == sequence:
			merged = value.children
		default:
			merged = []*node{value}
		}
		lines[key.Value] = at.Line
	}
	for _, source := range merged {
		if source.kind != mapping {
			p.errorAt(source.at, "<< merges mappings; give it an alias of one, as in <<: *defaults")
			continue
		}
		for _, entry := range source.children {
			if _, present := lines[entry.key]; !present {
				entries, lines[entry.key] = append(entries, entry), entry.at.Line
			}
		}
	}
	return entries
}
