package inroot

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// RemoveAll removes a tree that a container or an image shaped. Unlike
// os.RemoveAll it needs few descriptors at any depth, enters directories of
// mode 000, and fails at a mount point instead of emptying what is mounted.
// The path itself is trusted. It is no error if it does not exist.
func RemoveAll(path string) error {
	path = filepath.Clean(path)
	parent, err := OpenRoot(filepath.Dir(path))
	if err != nil {
		return ignoreMissing(err)
	}
	defer func() { _ = parent.Close() }()

	if err := RemoveAllAt(parent, filepath.Base(path)); err != nil {
		return fmt.Errorf("remove %s: %w", path, err)
	}
	return nil
}

// RemoveAllAt is [RemoveAll] for the entry of parent called name.
func RemoveAllAt(parent *os.File, name string) error {
	if name == "." || name == ".." || name == "/" || name != filepath.Base(name) {
		return fmt.Errorf("%q is not a directory entry: %w", name, fs.ErrInvalid)
	}
	return ignoreMissing(new(remover).remove(parent, name, 0))
}

// maxOpenDirs is how deep a remover descends. It moves what lies deeper to the
// top of the tree, and meets it again there: unlike climbing back through
// "..", that cannot be led out of the tree.
const maxOpenDirs = 32

type remover struct {
	top     *os.File
	hoisted bool // Whether top has gained entries since it was listed.
}

func (r *remover) remove(parent *os.File, name string, depth int) error {
	if err := unix.Unlinkat(int(parent.Fd()), name, 0); err != unix.EISDIR {
		return os.NewSyscallError("unlink", err)
	}
	dir, err := openToEmpty(parent, name)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()

	switch depth {
	case 0:
		r.top = dir
	case maxOpenDirs:
		r.hoisted = true
		return os.NewSyscallError("rename", unix.Renameat(int(parent.Fd()), name, int(r.top.Fd()), rand.Text()))
	}
	for {
		children, err := dir.Readdirnames(-1)
		if err != nil {
			return err
		}
		for _, child := range children {
			if err := ignoreMissing(r.remove(dir, child, depth+1)); err != nil {
				return err
			}
		}
		if depth > 0 || !r.hoisted {
			return os.NewSyscallError("rmdir", unix.Unlinkat(int(parent.Fd()), name, unix.AT_REMOVEDIR))
		}
		r.hoisted = false
		if _, err := dir.Seek(0, io.SeekStart); err != nil {
			return err
		}
	}
}

// openToEmpty opens a directory and makes sure its owner may list and change it.
func openToEmpty(parent *os.File, name string) (*os.File, error) {
	handle, err := openat2(parent, name, unix.O_PATH|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS|unix.RESOLVE_NO_XDEV)
	if errors.Is(err, unix.EXDEV) {
		return nil, fmt.Errorf("%q is a mount point; unmount it first: %w", name, unix.EBUSY)
	}
	if err != nil {
		return nil, err
	}
	defer func() { _ = handle.Close() }()

	if info, err := handle.Stat(); err == nil && info.Mode().Perm()&0o700 != 0o700 {
		_ = Chmod(handle, 0o700) // If this mattered, the next step says so.
	}
	return openat2(handle, ".", unix.O_RDONLY|unix.O_DIRECTORY, 0)
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
