package manifest

import (
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// list returns the items of a list of texts. One that is not text is there, but bad.
func (t *table) list(key string) []*node {
	n := t.get(key)
	want := `a list, as in ["one", "two"]`
	if n.has(unstable.String) && (key == "command" || key == "entrypoint") && strings.Contains(n.text, " ") {
		want = `a list of words, or ["sh", "-c", "..."] for a shell's command line`
	}
	if !t.is(n, unstable.Array, want) {
		return nil
	}
	for _, item := range n.children {
		if item.kind != unstable.String {
			t.failf(item, `an item of %s cannot be %s; write text in "quotes"`, key, describeKind(item.kind))
		}
	}
	return notNull(n.children)
}

// listOrOne is list for a key that also takes one text.
func (t *table) listOrOne(key string) []*node {
	if t.fields[key].has(unstable.String) {
		return []*node{t.get(key)}
	}
	return t.list(key)
}

func (t *table) strings(key string) (texts []string) {
	for _, item := range t.list(key) {
		texts = append(texts, item.text)
	}
	return texts
}

// settings reads a list of "key=value", or a table. No message has a value in it.
func (t *table) settings(key string) (settings []Setting) {
	if !t.fields[key].has(unstable.Table) {
		for i, item := range t.list(key) {
			name, value, ok := strings.Cut(item.text, "=")
			if !ok && key == "env" && madeOf(name, "") {
				t.failf(item, `item %d of env has no "="; write "NAME=value", or "NAME=${NAME}" to pass yours on`, i+1)
			} else if !ok || name == "" {
				t.failf(item, `item %d of %s lacks a name or "="; write "name=value"`, i+1, key)
			}
			settings = append(settings, Setting{name, value})
		}
		return settings
	}
	for _, n := range t.get(key).children {
		if n.kind == unstable.Table || n.kind == unstable.Array {
			t.failf(n, `%.80s cannot be %s; write text, and put a name that has dots in "quotes"`, n.key, describeKind(n.kind))
		} else if n.key == "" || strings.Contains(n.key, "=") {
			t.failf(n, `bad name %.80q; give one with no "="`, n.key)
		}
		settings = append(settings, Setting{n.key, n.text})
	}
	return settings
}

// assignments is settings as "key=value".
func (t *table) assignments(key string) (texts []string) {
	for _, s := range t.settings(key) {
		texts = append(texts, s.Key+"="+s.Value)
	}
	return texts
}

func (t *table) mapping(key string) (m map[string]string) {
	for _, s := range t.settings(key) {
		put(&m, s.Key, s.Value)
	}
	return m
}
