// Package handout keeps the files that are handed to a container, on a tmpfs
// that only its mount namespace has and that it can only read.
//
// A file is replaced by a rename, so a reader finds the old one or the new.
// Mounting the file itself would pin the old one. So what is mounted is either
// its directory, or a symlink that leads to it.
//
// The package does not know where the bytes come from.
package handout

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
	"yoq/internal/mountns"
)

// The tmpfs has each file, and a symlink to it, at its target's path beneath
// one of these. Containers outlive an upgrade, so the layout must stay.
const (
	filesDir = "files"
	linksDir = "links"
	draft    = "draft"
)

// FilePath is where target is on a tmpfs that is mounted at dir.
func FilePath(dir, target string) string { return path.Join(dir, filesDir, target) }

// LinkPath is where [FS.Link] puts the symlink for target.
func LinkPath(dir, target string) string { return path.Join(dir, linksDir, target) }

// File is one file. Its ids are as this process numbers them.
type File struct {
	Target         string
	Content        []byte
	UID, GID, Mode uint32
}

// FS is a writable mount of a container's tmpfs. Writers must take turns.
type FS struct {
	root *os.File
	// Device tells the tmpfs from any other file system.
	Device uint64
}

// Create mounts a new tmpfs on dir, in the mount namespace ns.
func Create(ns *os.File, dir string) (*FS, error) {
	t := new(FS)
	err := mountns.Do(ns, func() (err error) {
		if err := unix.Mount("tmpfs", dir, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, "mode=755"); err != nil {
			return os.NewSyscallError("mount tmpfs", err)
		}
		if t.root, err = inroot.OpenRoot(dir); err == nil {
			t.Device = deviceOf(t.root)
		}
		return err
	})
	return t, err
}

// Open finds the tmpfs at dir in a container's namespace. The container decides
// what is there, and if that is anything else the error is fs.ErrNotExist.
func Open(ns *os.File, dir string, device uint64) (*FS, error) {
	t := &FS{Device: device}
	err := mountns.Do(ns, func() error {
		root, err := inroot.OpenRoot("/")
		if err != nil {
			return err
		}
		defer root.Close()
		found, err := inroot.Open(root, dir, unix.O_PATH|unix.O_NOFOLLOW)
		if err != nil {
			return err
		}
		defer found.Close()
		if deviceOf(found) != device {
			return fs.ErrNotExist
		}
		// The copy is attached nowhere, so only we can write through it.
		fd, err := unix.OpenTree(int(found.Fd()), "", unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|unix.AT_EMPTY_PATH)
		if err != nil {
			return os.NewSyscallError("open_tree", err)
		}
		if err := unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_clr: unix.MOUNT_ATTR_RDONLY}); err != nil {
			return errors.Join(os.NewSyscallError("mount_setattr", err), unix.Close(fd))
		}
		t.root = os.NewFile(uintptr(fd), dir)
		return nil
	})
	return t, err
}

// deviceOf returns 0 if it cannot tell, which no file system has.
func deviceOf(f *os.File) uint64 {
	var st unix.Stat_t
	_ = unix.Fstat(int(f.Fd()), &st)
	return st.Dev
}

// Close leaves the files in place.
func (t *FS) Close() error { return t.root.Close() }

// Put swaps f in, unless it is there already.
func (t *FS) Put(f File) error {
	name := FilePath("/", f.Target)
	if t.has(name, f) {
		return nil
	}
	dir, err := inroot.MkdirAll(t.root, path.Dir(name), 0o755)
	if err != nil {
		return err
	}
	defer dir.Close()
	_ = unix.Unlinkat(int(t.root.Fd()), draft, 0) // A killed writer leaves one.
	file, err := inroot.Open(t.root, draft, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return err
	}
	_, err = file.Write(f.Content)
	if err = errors.Join(err, file.Chown(int(f.UID), int(f.GID)), inroot.Chmod(file, f.Mode), file.Close()); err == nil {
		err = unix.Renameat(int(t.root.Fd()), draft, int(dir.Fd()), path.Base(name))
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", f.Target, err)
	}
	return nil
}

func (t *FS) has(name string, f File) bool {
	handle, err := inroot.Open(t.root, name, unix.O_PATH)
	if err != nil {
		return false
	}
	defer handle.Close()
	info, err := handle.Stat()
	if err != nil || info.Mode() != fs.FileMode(f.Mode) {
		return false
	}
	st := info.Sys().(*syscall.Stat_t)
	content, err := inroot.ReadFile(t.root, name, int64(len(f.Content)))
	return err == nil && st.Uid == f.UID && st.Gid == f.GID && bytes.Equal(content, f.Content)
}

// Link makes the symlink for target, for a container that has the tmpfs at seenAt.
func (t *FS) Link(target, seenAt string) error {
	name := LinkPath("/", target)
	dir, err := inroot.MkdirAll(t.root, path.Dir(name), 0o755)
	if err != nil {
		return err
	}
	defer dir.Close()
	return os.NewSyscallError("symlink", unix.Symlinkat(FilePath(seenAt, target), int(dir.Fd()), path.Base(name)))
}
