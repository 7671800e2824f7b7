// Package observed says what a tree shows to a step that looks at given paths.
//
// To look at a file counts as reading it. A step that only asks for a file's
// time may be taking that for its content, as make and Python's bytecode cache
// do, and times are in no key.
package observed

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"path"
	"slices"
	"strings"

	"yoq/build/internal/inputs"
	"yoq/internal/tree"
)

// Tree is a base image with changes. What it says holds only beside that base's digest.
type Tree struct {
	files   *tree.Tree
	changed inputs.List
	dirs    map[string]*tree.Node
}

// New takes the files, and the list of how they differ from the base.
func New(files *tree.Tree, changed inputs.List) *Tree {
	return &Tree{files, changed, map[string]*tree.Node{"/": files.Root()}}
}

// Paths returns what [Tree.Describe] was asked to give a list.
func Paths(list inputs.List) (paths []string) {
	for _, item := range list {
		if item.Kind != inputs.Entry {
			paths = append(paths, item.Name)
		}
	}
	return paths
}

// Describe takes sorted, absolute paths. One that ends in a slash asks for a listing.
func (t *Tree) Describe(paths []string) (inputs.List, error) {
	var list inputs.List
	for _, name := range paths {
		n, err := t.lookup(path.Join("/", name))
		item := inputs.Item{Name: name, Kind: inputs.Whiteout}
		switch {
		case err != nil:
		case strings.HasSuffix(name, "/"):
			item.Kind = inputs.Listing
			if n.IsDir() {
				list, err = t.appendEntries(list, n, paths)
			}
		case n.IsDir():
			item.Kind = inputs.Dir
			item.Sum, err = directorySum(n)
		case n != nil:
			item.Kind, item.Sum = inputs.File, t.fileSum(name)
		}
		if err != nil {
			return nil, err
		}
		list = append(list, item)
	}
	return inputs.Join(list), nil
}

func (t *Tree) lookup(name string) (*tree.Node, error) {
	if dir := t.dirs[name]; dir != nil {
		return dir, nil
	}
	parent, err := t.lookup(path.Dir(name))
	if !parent.IsDir() {
		return nil, err
	}
	n, err := t.files.Child(parent, path.Base(name))
	if n.IsDir() {
		t.dirs[name] = n
	}
	return n, err
}

// appendEntries leaves out those of which more is said anyway.
func (t *Tree) appendEntries(list inputs.List, dir *tree.Node, described []string) (inputs.List, error) {
	types, err := t.files.Types(dir)
	for name, kind := range types {
		item := inputs.Item{Name: path.Join(dir.Path, name), Kind: inputs.Entry}
		if _, found := slices.BinarySearch(described, item.Name); !found {
			binary.BigEndian.PutUint32(item.Sum[:], uint32(kind))
			list = append(list, item)
		}
	}
	return list, err
}

// directorySum goes by the directory itself, since one is among the changes as soon as anything in it is.
func directorySum(n *tree.Node) (inputs.Sum, error) {
	xattrs, err := n.Xattrs()
	return sha256.Sum256(fmt.Appendf(nil, "%o %d %d %q", n.Stat.Mode, n.Stat.Uid, n.Stat.Gid, xattrs)), err
}

// fileSum is zero for a file of the base.
func (t *Tree) fileSum(name string) inputs.Sum {
	i, found := slices.BinarySearchFunc(t.changed, name, func(item inputs.Item, name string) int { return strings.Compare(item.Name, name) })
	if !found {
		return inputs.Sum{}
	}
	return t.changed[i].Sum
}
