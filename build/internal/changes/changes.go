// Package changes works out exactly what a COPY, ADD or WORKDIR does to a tree,
// without doing it. The result can be keyed, and written as a layer.
//
// A set holds every directory above what it changes, as that will be. So its
// layer is right on top of any tree that would give the same set.
package changes

import (
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"yoq/build/internal/inputs"
	"yoq/internal/tree"
)

// Owner is a user and a group.
type Owner struct{ UID, GID uint32 }

// entry is one file as it will be. It is small, as there is one for each file copied.
type entry struct {
	name     string
	host     string // where its content and xattrs are, if anywhere
	text     string // a symlink's target, or the content of a file with no host
	mode     uint32 // with the S_IF* type
	owner    Owner
	size     int64
	modified int64  // Unix seconds
	inode    uint64 // if it has several names
	layered  bool   // host is in a layer, where all xattrs are meant
	fresh    bool   // a directory that shows nothing of the tree beneath

	sum    inputs.Sum
	xattrs map[string]string
}

func (e *entry) is(kind uint32) bool { return e != nil && e.mode&unix.S_IFMT == kind }

func entryOf(n *tree.Node, layered bool) (*entry, error) {
	e := &entry{name: n.Path, host: n.Host, mode: n.Stat.Mode, modified: n.Stat.Mtim.Sec, layered: layered}
	if layered {
		e.owner = Owner{n.Stat.Uid, n.Stat.Gid}
	}
	var err error
	switch {
	case e.is(unix.S_IFLNK):
		e.text, err = os.Readlink(n.Host)
		e.host = ""
	case e.is(unix.S_IFREG):
		e.size = n.Stat.Size
		if n.Stat.Nlink > 1 {
			e.inode = n.Stat.Ino ^ n.Stat.Dev<<40
		}
	case !e.is(unix.S_IFDIR):
		e.host = ""
	}
	return e, err
}

// Set is changes to a tree.
type Set struct {
	onto    *tree.Tree
	entries map[string]*entry
	changed bool
	sorted  []*entry // once sealed
}

// New returns no changes to a tree.
func New(onto *tree.Tree) *Set {
	return &Set{onto: onto, entries: map[string]*entry{"/": {name: "/", mode: unix.S_IFDIR | 0o755}}}
}

// Empty reports whether nothing changes.
func (s *Set) Empty() bool { return !s.changed }

// at returns what will be at a path that has no symlink above it, or nil.
func (s *Set) at(name string) (*entry, error) {
	if e := s.entries[name]; e != nil {
		return e, nil
	}
	for dir := path.Dir(name); dir != "/"; dir = path.Dir(dir) {
		if above := s.entries[dir]; above != nil && (above.fresh || !above.is(unix.S_IFDIR)) {
			return nil, nil
		}
	}
	n, err := s.onto.Lookup(name)
	if n == nil {
		return nil, err
	}
	return entryOf(n, true)
}

// Resolve follows a path's symlinks as they will be, and says if it leads to a directory.
func (s *Set) Resolve(name string) (resolved string, isDir bool, err error) {
	resolved, err = tree.Resolve(name, func(at string) (string, error) {
		e, err := s.at(at)
		if !e.is(unix.S_IFLNK) {
			return "", err
		}
		return e.text, nil
	})
	if err != nil {
		return "", false, err
	}
	e, err := s.at(resolved)
	return resolved, e.is(unix.S_IFDIR), err
}

// MkdirAll makes what is missing of a resolved path, with mode 0755.
func (s *Set) MkdirAll(dir string, owner Owner) error {
	if s.entries[dir].is(unix.S_IFDIR) {
		return nil
	}
	if err := s.MkdirAll(path.Dir(dir), owner); err != nil {
		return err
	}
	e, err := s.at(dir)
	switch {
	case err != nil:
		return err
	case e == nil:
		e = &entry{name: dir, mode: unix.S_IFDIR | 0o755, owner: owner, modified: time.Now().Unix(), fresh: true}
		s.changed = true
	case !e.is(unix.S_IFDIR):
		return fmt.Errorf("%s is a file, and cannot be made a directory; remove it first", dir)
	}
	s.entries[dir] = e
	return nil
}

// put adds an entry whose directory is in the set, and returns its path, which
// for a directory that meets a symlink to another is that other's. Only with
// replace may a file and a directory take each other's place.
func (s *Set) put(e *entry, replace bool) (string, error) {
	if strings.HasPrefix(path.Base(e.name), ".wh.") {
		return "", fmt.Errorf("a layer cannot hold %s, as .wh. marks a deletion; rename it", e.name)
	}
	old, err := s.at(e.name)
	if err != nil {
		return "", err
	}
	isDir, wasDir := e.is(unix.S_IFDIR), old.is(unix.S_IFDIR)
	if isDir && old.is(unix.S_IFLNK) {
		if target, toDir, err := s.Resolve(e.name); err == nil && toDir {
			return target, s.MkdirAll(target, e.owner)
		}
	}
	switch {
	case old == nil || isDir == wasDir:
	case !replace && isDir:
		return "", fmt.Errorf("cannot copy a directory onto the file %s; remove that first", e.name)
	case !replace:
		return "", fmt.Errorf("cannot copy a file onto the directory %s; remove that first", e.name)
	case wasDir:
		maps.DeleteFunc(s.entries, func(name string, _ *entry) bool { return strings.HasPrefix(name, e.name+"/") })
	}
	e.fresh = !wasDir || old.fresh
	s.entries[e.name] = e
	s.changed = true
	return e.name, nil
}

// ordered lists the entries, parents first. No more may be added afterwards.
func (s *Set) ordered() []*entry {
	if s.entries != nil {
		delete(s.entries, "/")
		s.sorted = slices.SortedFunc(maps.Values(s.entries), func(a, b *entry) int { return strings.Compare(a.name, b.name) })
		s.entries = nil
	}
	return s.sorted
}
