package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"sort"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2/unstable"
)

// node is a TOML value that knows its line. The library's decoder forgets
// lines, stops at the first error, and takes quadratic time in the keys.
type node struct {
	// kind is Table for every way of writing one, and Array for [[tables]] too.
	kind unstable.Kind
	key  string // an item has its list's
	line int
	text string
	// children are a list's items, or a table's values in the file's order.
	children []*node
	fields   map[string]*node
	madeBy   syntax
	// bad says that it has been reported, and that whatever follows from it need not be.
	bad bool
	// moved has the source of each key of the snapshot that the table spells otherwise.
	moved map[string]*node
}

// syntax says what made a node, which decides what may add to it.
type syntax int

const (
	byValue syntax = iota
	byDottedKey
	byHeader
	byLongerHeader
	byArrayHeader
)

func (n *node) add(child *node) *node {
	n.children = append(n.children, child)
	if n.kind == unstable.Table {
		if n.fields == nil {
			n.fields = map[string]*node{}
		}
		n.fields[child.key] = child
	}
	return child
}

// maxSyntaxErrors bounds the work, as each may scan to the end of the file.
const maxSyntaxErrors = 50

type treeBuilder struct {
	parser      unstable.Parser
	base        int   // where in the text the parser's input starts
	starts      []int // of each line
	origins     []int
	root, table *node
	fail        func(line int, message string)
}

// parseTree reads interpolated text. It goes on after a syntax error, and
// returns nil only if it cannot tell which keys were meant.
func parseTree(text string, origins []int, fail func(line int, message string)) *node {
	b := treeBuilder{origins: origins, root: &node{kind: unstable.Table}, fail: fail}
	b.table = b.root
	offset := 0
	for line := range strings.SplitSeq(text, "\n") {
		b.starts, offset = append(b.starts, offset), offset+len(line)+1
	}
	data, understood := []byte(text), true
	for range maxSyntaxErrors {
		b.parser.Reset(data[b.base:])
		done := b.base
		for b.parser.NextExpression() {
			done = b.expression(b.parser.Expression())
		}
		broken, ok := errors.AsType[*unstable.ParserError](b.parser.Error())
		if !ok && understood {
			return b.root
		} else if !ok {
			break
		}
		understood = b.recover(data, done, broken) && understood
	}
	return nil
}

func (b *treeBuilder) row(offset int) int { return sort.SearchInts(b.starts, offset+1) - 1 }

func (b *treeBuilder) line(n *unstable.Node) int { return b.origins[b.row(b.base+int(n.Raw.Offset))] }

// recover reports an error in the first expression from offset done on, and
// moves to the next line that starts one. It says whether the key was legible.
func (b *treeBuilder) recover(data []byte, done int, broken *unstable.ParserError) bool {
	lineAt := func(row int) string {
		line, _, _ := bytes.Cut(data[b.starts[row]:], []byte("\n"))
		return strings.TrimSpace(string(line))
	}
	offset := min(cap(data)-cap(broken.Highlight), len(data)) // The highlight is a slice of data.
	last := b.row(offset)
	first := min(b.row(done), last)
	for first < last && (lineAt(first) == "" || lineAt(first)[0] == '#') {
		first++
	}
	key, _, assigned := strings.Cut(lineAt(first), "=")
	key = strings.TrimSpace(key)
	legible := assigned && madeOf(key, "-")
	remedy := `write key = value, with text in "quotes" and commas between the items of a [list]`
	if strings.HasPrefix(key, "[") {
		remedy, b.table = "write a table's header as [service.name]", &node{kind: unstable.Table}
	} else if first < last {
		remedy = fmt.Sprintf("check the quotes, commas and brackets of the value that starts on line %d", b.origins[first])
	}
	cause := broken.Message
	if r, _ := utf8.DecodeRune(data[offset:]); r > unicode.MaxASCII && r != utf8.RuneError {
		cause, remedy = fmt.Sprintf("unexpected character %#U", r), "retype it as a plain space or quote, or put it in quotes"
	} else if strings.HasPrefix(cause, "expected keyword") { // as "nan", for nginx
		cause = "a word with no quotes"
	}
	b.fail(b.origins[last], "not TOML: "+cause+"; "+remedy)
	if legible && b.table.fields[key] == nil {
		b.table.add(&node{key: key, line: b.origins[first], bad: true})
	}
	b.base = len(data)
	for row := max(last, first+1); row < len(b.starts); row++ {
		line := lineAt(row)
		key, _, assigned := strings.Cut(line, "=")
		header, _, closed := strings.Cut(line, "]")
		if assigned && madeOf(strings.TrimSpace(key), ".-") || closed && line[0] == '[' && madeOf(header, "[.-") {
			b.base = b.starts[row]
			break
		}
	}
	// A value of several lines may have swallowed other keys.
	return legible && first == last
}

// expression adds to the tree, and returns the offset of the following line.
func (b *treeBuilder) expression(e *unstable.Node) int {
	end := e.Raw
	if e.Kind == unstable.KeyValue {
		b.assign(b.table, e)
	} else {
		b.table, end = b.header(e), e.Child().Raw
	}
	return b.starts[min(b.row(b.base+int(end.Offset+end.Length))+1, len(b.starts)-1)]
}

func (b *treeBuilder) header(e *unstable.Node) *node {
	parent := b.root
	for keys := e.Key(); keys.Next(); {
		fresh := &node{kind: unstable.Table, key: string(keys.Node().Data), line: b.line(keys.Node()), madeBy: byHeader}
		n := parent.fields[fresh.key]
		switch last := keys.IsLast(); {
		case last && e.Kind == unstable.ArrayTable && n == nil:
			return parent.add(&node{kind: unstable.Array, key: fresh.key, line: fresh.line, madeBy: byArrayHeader}).add(fresh)
		case last && e.Kind == unstable.ArrayTable && n.madeBy == byArrayHeader:
			return n.add(fresh)
		case n == nil:
			parent = parent.add(fresh)
			if !last {
				fresh.madeBy = byLongerHeader
			}
		case last && e.Kind == unstable.Table && n.madeBy == byLongerHeader:
			parent, n.madeBy, n.line = n, byHeader, fresh.line
		case last || n.madeBy == byValue:
			b.redefined(fresh.line, n)
			return fresh
		case n.madeBy == byArrayHeader:
			parent = n.children[len(n.children)-1]
		default:
			parent = n
		}
	}
	return parent
}

func (b *treeBuilder) assign(parent *node, e *unstable.Node) {
	for keys := e.Key(); keys.Next(); {
		key, line := string(keys.Node().Data), b.line(keys.Node())
		switch n := parent.fields[key]; {
		case n == nil && keys.IsLast():
			parent.add(b.value(e.Value(), key, line))
		case n == nil:
			parent = parent.add(&node{kind: unstable.Table, key: key, line: line, madeBy: byDottedKey})
		case n.madeBy == byDottedKey && !keys.IsLast():
			parent = n
		default:
			b.redefined(line, n)
			return
		}
	}
}

func (b *treeBuilder) redefined(line int, first *node) {
	b.fail(line, fmt.Sprintf("%.80q is already defined on line %d; merge the two", first.key, first.line))
}

func (b *treeBuilder) value(v *unstable.Node, key string, line int) *node {
	n := &node{kind: v.Kind, key: key, line: line, text: string(v.Data)}
	if v.Kind == unstable.InlineTable {
		n.kind = unstable.Table
	}
	for children := v.Children(); children.Next(); {
		child := children.Node()
		if n.kind == unstable.Table {
			b.assign(n, child)
			continue
		}
		if child.Kind != unstable.Array { // The parser gives a list no position.
			line = b.line(child)
		}
		n.add(b.value(child, key, line))
	}
	return n
}
