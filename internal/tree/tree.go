// Package tree reads a stack of layers as overlayfs would show it, without
// mounting it, or a build context as .dockerignore leaves it.
//
// Symlinks are followed within the tree: an absolute one starts from its root,
// and ".." stops there. Only the directories on the way to a path are read.
package tree

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot/tartree"
)

// Tree is a read-only file tree. It is safe for concurrent use.
type Tree struct {
	dirs    []string // topmost first
	layered bool
	ignored *Patterns
}

// Layers returns the tree of unpacked layers, given bottom first.
func Layers(dirs ...string) *Tree {
	t := &Tree{dirs: slices.Clone(dirs), layered: true}
	slices.Reverse(t.dirs)
	return t
}

// Dir returns a plain directory, less what ignored matches. That may be nil.
func Dir(dir string, ignored *Patterns) *Tree { return &Tree{dirs: []string{dir}, ignored: ignored} }

// Layered reports whether the tree is made of layers, whose owners mean something.
func (t *Tree) Layered() bool { return t.layered }

// Node is a file of a tree.
type Node struct {
	// Path is absolute, and has no symlink before its last element.
	Path string
	// Host is where the file is on disk.
	Host string
	Stat unix.Stat_t

	merged []string // the host directories that a directory shows
}

// Is reports whether the node is of an S_IF* type. A nil node is of none.
func (n *Node) Is(kind uint32) bool { return n != nil && n.Stat.Mode&unix.S_IFMT == kind }

// IsDir reports whether the node is a directory.
func (n *Node) IsDir() bool { return n.Is(unix.S_IFDIR) }

// Root returns the top directory.
func (t *Tree) Root() *Node {
	return &Node{Path: "/", Stat: unix.Stat_t{Mode: unix.S_IFDIR | 0o755}, merged: t.dirs}
}

// Child returns an entry of a directory, or nil.
func (t *Tree) Child(dir *Node, name string) (*Node, error) {
	var found *Node
	for _, host := range dir.merged {
		n := Node{Path: path.Join(dir.Path, name), Host: host + "/" + name}
		if err := unix.Lstat(n.Host, &n.Stat); errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, &fs.PathError{Op: "read", Path: n.Path, Err: err}
		}
		whiteout := t.layered && n.Is(unix.S_IFCHR) && n.Stat.Rdev == 0
		if found == nil && !whiteout {
			found = &n
		}
		if !n.IsDir() {
			break
		}
		found.merged = append(found.merged, n.Host)
		if t.layered && isOpaque(n.Host) {
			break
		}
	}
	if found == nil || !t.ignored.Match(found.Path) {
		return found, nil
	}
	return t.despiteIgnoring(found)
}

// despiteIgnoring keeps an ignored directory if an exception keeps something in it.
func (t *Tree) despiteIgnoring(n *Node) (*Node, error) {
	if !n.IsDir() || !t.ignored.MayExcept(n.Path) {
		return nil, nil
	}
	names, err := n.names()
	for _, name := range names {
		if child, err := t.Child(n, name); err != nil || child != nil {
			return n, err
		}
	}
	return nil, err
}

func isOpaque(dir string) bool {
	var value [1]byte
	n, err := unix.Lgetxattr(dir, "user.overlay.opaque", value[:])
	return err == nil && n == 1 && value[0] == 'y'
}

func (n *Node) names() ([]string, error) {
	var all []string
	for _, host := range n.merged {
		dir, err := os.Open(host)
		if err != nil {
			return nil, err
		}
		names, err := dir.Readdirnames(0)
		if err = errors.Join(err, dir.Close()); err != nil {
			return nil, err
		}
		all = append(all, names...)
	}
	slices.Sort(all)
	return slices.Compact(all), nil
}

// Types returns the types of a directory's entries by name. For layers it is quicker than [Tree.Each], as it asks about few.
func (t *Tree) Types(dir *Node) (map[string]fs.FileMode, error) {
	types := map[string]fs.FileMode{}
	for _, host := range slices.Backward(dir.merged) {
		entries, err := os.ReadDir(host)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			types[entry.Name()] = entry.Type()
		}
	}
	for name, kind := range types {
		if kind&fs.ModeCharDevice == 0 && t.ignored == nil { // Nothing else can be hidden.
			continue
		}
		if n, err := t.Child(dir, name); err != nil {
			return nil, err
		} else if n == nil {
			delete(types, name)
		}
	}
	return types, nil
}

// Each passes visit the entries of a directory whose names pass want, in order.
func (t *Tree) Each(dir *Node, want func(name string) bool, visit func(*Node) error) error {
	names, err := dir.names()
	if err != nil {
		return err
	}
	for _, name := range names {
		if want != nil && !want(name) {
			continue
		}
		child, err := t.Child(dir, name)
		if err == nil && child != nil {
			err = visit(child)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Lookup returns the node at a path without following any symlink, or nil.
func (t *Tree) Lookup(name string) (n *Node, err error) {
	n = t.Root()
	for element := range strings.SplitSeq(name, "/") {
		if element != "" && n != nil && err == nil {
			n, err = t.Child(n, element)
		}
	}
	return n, err
}

// Resolve follows the symlinks in a path, the last too. What does not exist is
// taken as it is written, so the result can be created.
func (t *Tree) Resolve(name string) (string, error) {
	return Resolve(name, func(at string) (string, error) {
		n, err := t.Lookup(at)
		if !n.Is(unix.S_IFLNK) {
			return "", err
		}
		return os.Readlink(n.Host)
	})
}

// Resolve is [Tree.Resolve] over any tree: readlink returns where a path
// points, or "" if it is no symlink.
func Resolve(name string, readlink func(string) (string, error)) (string, error) {
	const maxSymlinks = 40
	resolved, rest := "/", name
	for followed := 0; rest != ""; {
		var element string
		element, rest, _ = strings.Cut(rest, "/")
		next := path.Join(resolved, element)
		target, err := readlink(next)
		switch {
		case err != nil:
			return "", err
		case target == "":
			resolved = next
			continue
		case path.IsAbs(target):
			resolved = "/"
		}
		if followed++; followed > maxSymlinks {
			return "", &fs.PathError{Op: "resolve", Path: name, Err: unix.ELOOP}
		}
		rest = target + "/" + rest
	}
	return resolved, nil
}

// Find returns the node that a path leads to, or nil.
func (t *Tree) Find(name string) (*Node, error) {
	resolved, err := t.Resolve(name)
	if err != nil {
		return nil, err
	}
	return t.Lookup(resolved)
}

// HasWildcard reports whether a path is a pattern.
func HasWildcard(name string) bool { return strings.ContainsAny(name, `*?[`) }

// Glob returns the paths that match a pattern, as they are written.
func (t *Tree) Glob(pattern string) ([]string, error) {
	if _, err := filepath.Match(pattern, ""); err != nil {
		return nil, err
	}
	matches := []string{"/"}
	for element := range strings.SplitSeq(path.Join("/", pattern)[1:], "/") {
		var next []string
		for _, parent := range matches {
			dir, err := t.Find(parent)
			if err == nil && dir.IsDir() {
				err = t.Each(dir, func(name string) bool {
					matched, _ := filepath.Match(element, name)
					return matched
				}, func(n *Node) error {
					next = append(next, path.Join(parent, path.Base(n.Path)))
					return nil
				})
			}
			if err != nil {
				return nil, err
			}
		}
		matches = next
	}
	return matches, nil
}

// Open opens a regular file.
func (n *Node) Open() (*os.File, error) { return OpenHost(n.Host) }

// Xattrs returns those extended attributes of a directory or a regular file that a layer can hold.
func (n *Node) Xattrs() (map[string]string, error) {
	f, err := n.Open()
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return tartree.ReadXattrs(f)
}

// OpenHost opens a file that was seen to be regular, or a directory. If it has
// become something else since, it is neither followed nor waited for.
func OpenHost(host string) (*os.File, error) {
	fd, err := unix.Open(host, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: host, Err: err}
	}
	return os.NewFile(uintptr(fd), host), nil
}
