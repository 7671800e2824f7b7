// Package inputs describes all that a build step depends on, as a sorted list
// of named digests. The list's digest is the step's cache key, and the
// difference between two lists says why a step missed.
//
// A file's digest covers its content, type, mode, owner, xattrs and hard links,
// but not its times.
package inputs

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
)

// Kind says what an item is.
type Kind byte

// The kinds. They are stored.
const (
	Setting  Kind = 's' // not a file: a command, a variable
	File     Kind = 'f' // anything but a directory
	Dir      Kind = 'd'
	Opaque   Kind = 'o' // a directory that hides what lower layers have in it
	Whiteout Kind = 'w' // a path with nothing there
	Listing  Kind = 'l' // says that all of a directory's entries are in the list
	Entry    Kind = 'e' // a file of which only the name and the type count
)

// Sum is a SHA-256 digest.
type Sum = [sha256.Size]byte

// Item is one input. A file's name is its absolute path.
type Item struct {
	Name string
	Kind Kind
	Sum  Sum
}

// List is sorted by name.
type List []Item

// NewSetting describes something that is not a file.
func NewSetting(name string, values ...string) Item {
	return Item{name, Setting, sha256.Sum256(fmt.Appendf(nil, "%q", values))}
}

// Join makes one list of several.
func Join(lists ...List) List {
	joined := slices.Concat(lists...)
	slices.SortStableFunc(joined, func(a, b Item) int { return strings.Compare(a.Name, b.Name) })
	return joined
}

// format is part of every key. Raise it when a digest comes to cover something else.
const format = "yoq inputs 1\n"

func (item Item) appendTo(out []byte) []byte {
	out = append(out, byte(item.Kind))
	out = append(out, item.Sum[:]...)
	out = append(out, item.Name...)
	return append(out, 0)
}

// Key returns the list's digest, in hex.
func (l List) Key() string {
	h, buffer := sha256.New(), []byte(format)
	for _, item := range l {
		buffer = item.appendTo(buffer)
		_, _ = h.Write(buffer)
		buffer = buffer[:0]
	}
	return hex.EncodeToString(h.Sum(nil))
}

// Encode returns the key, then the items.
func (l List) Encode() []byte {
	out := []byte(l.Key())
	for _, item := range l {
		out = item.appendTo(out)
	}
	return out
}

// Decode undoes Encode. It refuses what is damaged, or of another format.
func Decode(data []byte) (List, error) {
	const keySize, fixed = 2 * sha256.Size, 1 + sha256.Size
	var l List
	rest := data[min(keySize, len(data)):]
	for len(rest) > fixed {
		name, after, _ := bytes.Cut(rest[fixed:], []byte{0})
		l, rest = append(l, Item{string(name), Kind(rest[0]), Sum(rest[1:])}), after
	}
	if !bytes.HasPrefix(data, []byte(l.Key())) {
		return nil, errors.New("damaged list of inputs")
	}
	return l, nil
}

// Overlay returns the changes to a base tree that l and then upper make
// together. Trees that come out alike give the same list, whatever layers led
// there. inBase says whether the base has a path.
func (l List) Overlay(upper List, inBase func(string) bool) List {
	above := make(map[string]Kind, len(upper))
	for _, item := range upper {
		above[item.Name] = item.Kind
	}
	var merged List
	hides := map[string]bool{} // the base, by what upper replaces
	for _, item := range l {
		if _, replaced := above[item.Name]; replaced {
			hides[item.Name] = item.Kind != Dir
		} else if !hiddenBy(above, item.Name) {
			merged = append(merged, item)
		}
	}
	for _, item := range upper {
		if item.Kind == Dir && hides[item.Name] {
			item.Kind = Opaque
		}
		switch {
		case item.Kind == Whiteout && !inBase(item.Name):
			continue
		case item.Kind == Opaque && !inBase(item.Name):
			item.Kind = Dir
		}
		merged = append(merged, item)
	}
	return Join(merged)
}

func hiddenBy(above map[string]Kind, name string) bool {
	for dir := path.Dir(name); len(dir) > 1; dir = path.Dir(dir) {
		if kind, ok := above[dir]; ok && kind != Dir {
			return true
		}
	}
	return false
}

type difference struct {
	Item
	verb string
}

func (l List) differences(earlier List) (found []difference) {
	for len(l) > 0 || len(earlier) > 0 {
		switch {
		case len(earlier) == 0 || len(l) > 0 && l[0].Name < earlier[0].Name:
			found, l = append(found, difference{l[0], "added"}), l[1:]
		case len(l) == 0 || earlier[0].Name < l[0].Name:
			found, earlier = append(found, difference{earlier[0], "removed"}), earlier[1:]
		default:
			if earlier[0].Kind == Whiteout && l[0].Kind != Whiteout {
				found = append(found, difference{l[0], "added"})
			} else if l[0] != earlier[0] {
				found = append(found, difference{l[0], "changed"})
			}
			l, earlier = l[1:], earlier[1:]
		}
	}
	return found
}

// Explain says how l differs from an earlier list, and in how many items. The
// text is "" if it does not. Files beneath dir are named from there.
func (l List) Explain(earlier List, dir string) (text string, count int) {
	found := l.differences(earlier)
	if len(found) == 0 {
		return "", 0
	}
	// A setting is likelier to be the cause than a file, and a file than its directory.
	rank := map[Kind]int{Setting: 0, File: 1, Whiteout: 1, Entry: 1, Dir: 2, Opaque: 2}
	first := slices.MinFunc(found, func(a, b difference) int { return rank[a.Kind] - rank[b.Kind] })
	if first.Kind == Whiteout {
		first.verb = map[string]string{"added": "removed", "changed": "removed", "removed": "added"}[first.verb]
	}
	text = strings.TrimPrefix(first.Name, strings.TrimSuffix(dir, "/")+"/") + " " + first.verb
	if len(found) > 1 {
		text += fmt.Sprintf(", and %d more", len(found)-1)
	}
	return text, len(found)
}
