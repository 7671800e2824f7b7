package compose

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// Position is a line of a file.
type Position struct {
	File string
	Line int
}

// Problem is an error or a warning.
type Problem struct {
	Position
	Message string
	Warning bool
}

// Problems returns each problem once, by file and line.
func (p *Project) Problems() []Problem {
	return slices.SortedFunc(maps.Keys(p.problems), func(a, b Problem) int {
		return cmp.Or(p.fileOrder[a.File]-p.fileOrder[b.File], a.Line-b.Line, strings.Compare(a.Message, b.Message))
	})
}

func (p *Project) errorAt(at Position, format string, args ...any) {
	p.problems[Problem{at, fmt.Sprintf(format, args...), false}] = true
}

func (p *Project) warnAt(at Position, format string, args ...any) {
	p.problems[Problem{at, fmt.Sprintf(format, args...), true}] = true
}

// Errorf reports an error in the value at a path.
func (p *Project) Errorf(at Path, format string, args ...any) {
	p.errorAt(p.Locate(at), "%s: %s", at, fmt.Sprintf(format, args...))
}

// Warnf reports a warning about the value at a path.
func (p *Project) Warnf(at Path, format string, args ...any) {
	p.warnAt(p.Locate(at), "%s: %s", at, fmt.Sprintf(format, args...))
}

// Suggest returns a question if word is close to a known one, and otherwise advice.
func (p *Project) Suggest(word string, known []string, advice string) string {
	if near := p.opts.Nearest(word, known); near != "" {
		return fmt.Sprintf("did you mean %q?", near)
	}
	return advice
}

// Damaged reports whether an error kept part of a definition from being read.
func (p *Project) Damaged(section, name string) bool {
	d := p.definitions[id{section, name}]
	return d != nil && d.damaged
}

// Path leads to a value: a section, a name, and then keys and items.
type Path []string

const itemMark = "\x00"

// Key returns the path of something within a mapping, or of an item that is named like a key.
func (p Path) Key(keys ...string) Path { return slices.Concat(p, keys) }

// Item returns the path of the item of a list that mentions some text. An
// index would not do, since merging reorders, replaces and expands items.
func (p Path) Item(text string) Path { return p.Key(itemMark + text) }

func (p Path) String() string {
	return strings.Join(slices.DeleteFunc(slices.Clone(p), func(s string) bool { return strings.HasPrefix(s, itemMark) }), ".")
}

// Locate returns the line that set a value, or else that of the closest thing around it.
func (p *Project) Locate(at Path) Position {
	position, _ := p.Find(at)
	return position
}

// Find is [Project.Locate], and says whether the value itself is set.
func (p *Project) Find(at Path) (_ Position, set bool) {
	if len(at) >= 2 {
		if d := p.definitions[id{at[0], at[1]}]; d != nil {
			n, left := closest(d.nodes, at[2:])
			return n.at, left == 0
		}
	}
	return Position{p.opts.Files[0], 1}, false
}

// closest follows a path from each node, and returns the last to leave the fewest steps.
func closest(nodes []*node, at Path) (best *node, left int) {
	for _, n := range nodes {
		if found, steps := n.follow(at); best == nil || steps <= left {
			best, left = found, steps
		}
	}
	return best, left
}

func (n *node) follow(at Path) (found *node, left int) {
	if len(at) == 0 {
		return n, 0
	}
	step := strings.TrimPrefix(at[0], itemMark)
	var next []*node
	if child := n.child(step); child != nil {
		next = append(next, child)
	} else if n.kind == sequence {
		next = n.mentioning(step)
	}
	if next == nil {
		return n, len(at)
	}
	return closest(next, at[1:])
}

// mentioning returns the items that are the text, or else those that have it as a field.
func (n *node) mentioning(text string) []*node {
	if n.mentions == nil {
		n.mentions = map[string][]*node{}
		for _, item := range n.children {
			for _, word := range item.words() {
				// Few items share a word that identifies one; the rest would only cost time.
				if len(n.mentions[word]) < 8 {
					n.mentions[word] = append(n.mentions[word], item)
				}
			}
		}
	}
	// A relative path has been made absolute since.
	for _, word := range []string{itemMark + text, text, "/" + path.Base(text)} {
		if items := n.mentions[word]; items != nil {
			return items
		}
	}
	return nil
}

func (n *node) words() []string {
	words := []string{""}
	if n.kind == scalar {
		words = append(words, itemMark+n.text)
	}
	for _, value := range append([]*node{n}, n.children...) {
		for field := range strings.FieldsFuncSeq(value.text, func(r rune) bool { return r == ':' || r == '=' }) {
			port, _, _ := strings.Cut(field, "/")
			words = append(words, field, path.Clean(field), "/"+path.Base(field), port)
		}
	}
	slices.Sort(words)
	return slices.Compact(words)
}
