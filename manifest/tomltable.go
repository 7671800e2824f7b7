package manifest

import (
	"fmt"
	"iter"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"
)

// table reads the keys of a TOML table. A value of the wrong type is reported,
// and counts as absent. The keys that are asked for are the known ones, so
// each is asked for whatever the others say.
type table struct {
	*reader
	*node
	path  []string
	asked []string
}

func (r *reader) open(n *node, path []string) *table {
	t := &table{reader: r, node: n, path: path}
	r.tables = append(r.tables, t)
	return t
}

func (t *table) get(key string) *node {
	t.asked = append(t.asked, key)
	if n := t.fields[key]; n != nil && !n.bad {
		return n
	}
	return nil
}

// is reports a node of another kind.
func (r *reader) is(n *node, kind unstable.Kind, want string) bool {
	if n != nil && n.kind != kind {
		r.failf(n, "%.80s cannot be %s; write %s", n.key, describeKind(n.kind), want)
	}
	return n != nil && n.kind == kind
}

func describeKind(kind unstable.Kind) string {
	switch kind {
	case unstable.Table:
		return "a table"
	case unstable.Array:
		return "a list"
	case unstable.String:
		return "text"
	case unstable.Bool:
		return "a boolean"
	case unstable.Integer:
		return "a number"
	case unstable.Float:
		return "a fraction"
	}
	return "a date or time"
}

func (n *node) has(kind unstable.Kind) bool { return n != nil && n.kind == kind }

// require reports a key that is absent.
func (t *table) require(key, example string) {
	if t.fields[key] == nil {
		t.failAt(t.line, fmt.Sprintf("%s is missing; add %[1]s = %s", key, example))
		t.move(key, &node{bad: true})
	}
}

// move says where the snapshot's key is in the file.
func (t *table) move(key string, n *node) {
	if t.moved == nil {
		t.moved = map[string]*node{}
	}
	t.moved[key] = n
}

// sub returns a table within t. An absent one is empty, so it gives the defaults.
func (t *table) sub(key string) (sub *table, present bool) {
	n := t.get(key)
	if present = t.is(n, unstable.Table, "a table, as in "+key+" = { key = value }"); !present {
		n = &node{kind: unstable.Table, line: t.line}
	}
	return t.within(n, key), present
}

func (t *table) within(n *node, keys ...string) *table {
	return t.open(n, append(t.path[:len(t.path):len(t.path)], keys...))
}

// named yields the tables [key.NAME].
func (t *table) named(key string) iter.Seq2[string, *table] {
	return func(yield func(string, *table) bool) {
		want := "one table for each, as in [" + strings.Join(append(t.path[:len(t.path):len(t.path)], key), ".") + ".name]"
		if all := t.get(key); t.is(all, unstable.Table, want) {
			for _, n := range all.children {
				if len(n.key) > maxName {
					t.failf(n, "the name %.40q is longer than %d bytes; shorten it", n.key, maxName)
				} else if t.is(n, unstable.Table, want) && !yield(n.key, t.within(n, key, n.key)) {
					return
				}
			}
		}
	}
}

func (t *table) string(key, fallback string) string {
	if n := t.get(key); t.is(n, unstable.String, `text in "quotes"`) {
		return n.text
	}
	return fallback
}

func (t *table) bool(key string, fallback bool) bool {
	if n := t.get(key); t.is(n, unstable.Bool, "true or false") {
		return n.text == "true"
	}
	return fallback
}

func (t *table) int(key string, fallback int) int {
	return int(t.bounded(key, int64(fallback), math.MinInt32, math.MaxInt32))
}

func (t *table) port(key string, fallback uint16) uint16 {
	return uint16(t.bounded(key, int64(fallback), 1, math.MaxUint16))
}

func (t *table) bounded(key string, fallback, least, most int64) int64 {
	if n := t.get(key); t.is(n, unstable.Integer, "a whole number, with no quotes") {
		if i, err := strconv.ParseInt(n.text, 0, 64); err == nil && least <= i && i <= most {
			return i
		}
		t.failf(n, "%s is %.80s; give a number from %d to %d", key, n.text, max(least, 0), most)
	}
	return fallback
}

func (t *table) number(key string) *float64 {
	if n := t.get(key); n.has(unstable.Integer) || t.is(n, unstable.Float, "a number, with no quotes") {
		if f, err := strconv.ParseFloat(n.scalar(), 64); err == nil && !math.IsNaN(f) && !math.IsInf(f, 0) {
			return &f
		}
		t.failf(n, "%s is %.80s; give a finite number", key, n.text)
	}
	return nil
}

// scalar is the value as a command line would have it.
func (n *node) scalar() string {
	if i, err := strconv.ParseInt(n.text, 0, 64); err == nil && n.kind == unstable.Integer {
		return strconv.FormatInt(i, 10)
	} else if n.kind == unstable.Float {
		return strings.ReplaceAll(n.text, "_", "")
	}
	return n.text
}

// asFlag reads text or a number with the parser of a flag.
func asFlag[T any](t *table, key string, parse func(string) (T, error)) (value T) {
	if n := t.get(key); n.has(unstable.Integer) || n.has(unstable.Float) || t.is(n, unstable.String, "text or a number") {
		parsed, err := parse(n.scalar())
		if err == nil {
			return parsed
		}
		t.failf(n, "%s: %v", key, err)
	}
	return value
}

func verbatim(s string) (string, error) { return s, nil }

// duration reads whole seconds that are more than zero.
func (t *table) duration(key string, fallback time.Duration) Duration {
	d := t.optionalDuration(key)
	if d != nil && *d == 0 {
		t.failf(t.fields[key], `%s is zero; give a second or more, as in "30s"`, key)
	} else if d != nil {
		return *d
	}
	return Duration(fallback)
}

func (t *table) durationOrZero(key string) Duration {
	return orZero(t.optionalDuration(key))
}

func (t *table) optionalDuration(key string) *Duration {
	const want = `whole seconds, or text such as "90s", "5m" or "1h30m"`
	n := t.get(key)
	if !n.has(unstable.Integer) && !t.is(n, unstable.String, want) {
		return nil
	}
	text := n.scalar()
	if n.kind == unstable.Integer {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 || d%time.Second != 0 || d > math.MaxInt32*time.Second {
		t.failf(n, "%s is %.80q, which is no duration in seconds; write %s", key, n.text, want)
		return nil
	}
	return new(Duration(d))
}
