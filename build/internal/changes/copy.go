package changes

import (
	"path"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/tree"
)

// Copy says how files are copied. Its paths are relative to what is copied.
type Copy struct {
	From *tree.Tree
	// Owner replaces the files' own, and owns the directories that are made.
	Owner *Owner
	// Chmod changes the files' permission bits.
	Chmod func(mode uint32, isDir bool) uint32
	// Only, unless nil, is all that is copied, with the directories above it.
	Only    *tree.Patterns
	Exclude *tree.Patterns
	// Listed is set for an unpacked archive, and holds the directories that it
	// had entries for. Others leave an existing directory as it is. An archive
	// may also put a file in the place of a directory.
	Listed map[string]bool
}

func (c Copy) owner() Owner {
	if c.Owner == nil {
		return Owner{}
	}
	return *c.Owner
}

func (c Copy) adjust(e *entry, name string) *entry {
	e.name = name
	if c.Owner != nil {
		e.owner = *c.Owner
	}
	if c.Chmod != nil && !e.is(unix.S_IFLNK) {
		e.mode = e.mode&unix.S_IFMT | c.Chmod(e.mode&0o7777, e.is(unix.S_IFDIR))
	}
	return e
}

// CopyFile copies anything but a directory to a path, through any symlink there.
func (s *Set) CopyFile(c Copy, from *tree.Node, to string) error {
	e, err := entryOf(from, c.From.Layered())
	if err != nil {
		return err
	}
	return s.putFile(c, e, to)
}

// WriteFile makes a file of mode 0644.
func (s *Set) WriteFile(c Copy, content, to string) error {
	return s.putFile(c, &entry{mode: unix.S_IFREG | 0o644, text: content, size: int64(len(content)), modified: time.Now().Unix()}, to)
}

func (s *Set) putFile(c Copy, e *entry, to string) error {
	to, _, err := s.Resolve(to)
	if err == nil {
		err = s.MkdirAll(path.Dir(to), c.owner())
	}
	if err == nil {
		_, err = s.put(c.adjust(e, to), false)
	}
	return err
}

// CopyDir copies what a directory holds into another, which is made if need be.
func (s *Set) CopyDir(c Copy, from *tree.Node, to string) error {
	to, existed, err := s.Resolve(to)
	if err == nil {
		err = s.MkdirAll(to, c.owner())
	}
	if err != nil {
		return err
	}
	if !existed {
		c.adjust(s.entries[to], to)
	}
	return s.copyChildren(c, from, "", func() (string, error) { return to, nil })
}

// CloneDir is CopyDir to a new directory, which also gets the mode and owner of the old.
func (s *Set) CloneDir(files *tree.Tree, from *tree.Node, to string) error {
	c := Copy{From: files}
	if from.Path != "/" {
		e, err := entryOf(from, files.Layered())
		if err == nil {
			_, err = s.put(c.adjust(e, to), false)
		}
		if err != nil {
			return err
		}
	}
	return s.CopyDir(c, from, to)
}

// copyChildren asks for its destination only once it has something to put there.
func (s *Set) copyChildren(c Copy, dir *tree.Node, relative string, destination func() (string, error)) error {
	return c.From.Each(dir, nil, func(n *tree.Node) error {
		if n.Is(unix.S_IFSOCK) || n.Is(unix.S_IFCHR) || n.Is(unix.S_IFBLK) {
			return nil
		}
		name := path.Join(relative, path.Base(n.Path))
		var placed string
		place := func() (_ string, err error) {
			if placed == "" {
				placed, err = s.place(c, n, name, destination)
			}
			return placed, err
		}
		included, excluded := c.Only == nil || c.Only.Match(name), c.Exclude.Match(name)
		if included && !excluded {
			if _, err := place(); err != nil {
				return err
			}
		}
		if !n.IsDir() || !included && !c.Only.MayMatch(name) || excluded && !c.Exclude.MayExcept(name) {
			return nil
		}
		return s.copyChildren(c, n, name, place)
	})
}

func (s *Set) place(c Copy, n *tree.Node, relative string, destination func() (string, error)) (string, error) {
	dir, err := destination()
	if err != nil {
		return "", err
	}
	to := path.Join(dir, path.Base(n.Path))
	if c.Listed != nil && n.IsDir() && !c.Listed[relative] {
		if existing, isDir, err := s.Resolve(to); err == nil && isDir {
			return existing, s.MkdirAll(existing, c.owner())
		}
	}
	e, err := entryOf(n, c.From.Layered())
	if err != nil {
		return "", err
	}
	return s.put(c.adjust(e, to), c.Listed != nil)
}
