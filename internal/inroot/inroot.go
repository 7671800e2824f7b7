// Package inroot acts on paths inside a directory tree that someone else
// controls, such as an image or a running container's root.
//
// Checking a path and then using it would race with the tree's owner, and
// os.Root refuses the absolute symlinks that images contain. So the kernel
// resolves every path as if the root were "/", and all further work is done on
// the descriptor it returns. No symlink, ".." or concurrent rename leads out.
package inroot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strconv"

	"golang.org/x/sys/unix"
)

// ErrNotRegular is returned for a device, pipe or kernel file where plain data
// was expected. Opening or reading one could block, or act with our privileges.
var ErrNotRegular = errors.New("not a regular file")

// OpenRoot opens a directory at a trusted path, to serve as a root.
func OpenRoot(dir string) (*os.File, error) {
	return os.OpenFile(dir, unix.O_PATH|unix.O_DIRECTORY, 0)
}

// Open opens a path inside root with the given open(2) flags. Unless they
// include O_PATH or O_DIRECTORY, prefer [openRegular].
func Open(root *os.File, untrusted string, flags int) (*os.File, error) {
	return openat2(root, untrusted, flags, unix.RESOLVE_IN_ROOT|unix.RESOLVE_NO_MAGICLINKS)
}

// OpenDir returns an O_PATH descriptor for a directory inside root.
func OpenDir(root *os.File, untrusted string) (*os.File, error) {
	return Open(root, untrusted, unix.O_PATH|unix.O_DIRECTORY)
}

// openRegular opens a regular file inside root for reading.
func openRegular(root *os.File, untrusted string) (*os.File, error) {
	handle, err := Open(root, untrusted, unix.O_PATH)
	if err != nil {
		return nil, err
	}
	defer func() { _ = handle.Close() }()

	info, err := handle.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || IsKernelFS(handle) {
		return nil, &fs.PathError{Op: "open", Path: untrusted, Err: ErrNotRegular}
	}
	return Reopen(handle)
}

// ReadFile reads a regular file inside root, refusing one above limit bytes.
func ReadFile(root *os.File, untrusted string, limit int64) ([]byte, error) {
	f, err := openRegular(root, untrusted)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()

	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("read %s: larger than the limit of %d bytes", untrusted, limit)
	}
	return data, nil
}

// MkdirAll is [OpenDir], but first creates what is missing, with exactly the
// given permission bits whatever the umask.
func MkdirAll(root *os.File, untrusted string, mode uint32) (*os.File, error) {
	name := path.Clean("/" + untrusted)
	dir, err := OpenDir(root, name)
	if !errors.Is(err, unix.ENOENT) || name == "/" {
		return dir, err
	}
	parent, err := MkdirAll(root, path.Dir(name), mode)
	if err != nil {
		return nil, err
	}
	defer func() { _ = parent.Close() }()

	switch err := unix.Mkdirat(int(parent.Fd()), path.Base(name), mode); {
	case errors.Is(err, unix.EEXIST): // Someone was quicker, or it is a dangling symlink.
		return OpenDir(root, name)
	case err != nil:
		return nil, &fs.PathError{Op: "mkdir", Path: name, Err: err}
	}
	dir, err = Open(parent, path.Base(name), unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return nil, err
	}
	if err := Chmod(dir, mode); err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

// Reopen opens for reading the very inode that an O_PATH descriptor holds.
func Reopen(handle *os.File) (*os.File, error) {
	fd, err := unix.Open(procPath(handle), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: handle.Name(), Err: err}
	}
	return os.NewFile(uintptr(fd), handle.Name()), nil
}

// Chmod is fchmod(2) that also works on an O_PATH descriptor.
func Chmod(f *os.File, mode uint32) error {
	err := unix.Fchmod(int(f.Fd()), mode)
	if errors.Is(err, unix.EBADF) {
		err = unix.Chmod(procPath(f), mode)
	}
	return os.NewSyscallError("chmod", err)
}

// IsKernelFS reports whether f is on a file system that shows kernel state.
// What such a file holds depends on who reads it, so it must not be read on a
// container's behalf.
func IsKernelFS(f *os.File) bool {
	var st unix.Statfs_t
	if err := unix.Fstatfs(int(f.Fd()), &st); err != nil {
		return true
	}
	switch st.Type {
	case unix.PROC_SUPER_MAGIC, unix.SYSFS_MAGIC, unix.DEVPTS_SUPER_MAGIC,
		unix.CGROUP_SUPER_MAGIC, unix.CGROUP2_SUPER_MAGIC:
		return true
	}
	return false
}

func procPath(f *os.File) string {
	return "/proc/self/fd/" + strconv.Itoa(int(f.Fd()))
}

// openAttempts bounds the retries of openat2, which gives up with EAGAIN when
// any rename or mount on the machine overlaps its walk through "..".
const openAttempts = 1024

func openat2(dir *os.File, name string, flags int, resolve uint64) (*os.File, error) {
	how := unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: resolve}
	for attempt := 1; ; attempt++ {
		fd, err := unix.Openat2(int(dir.Fd()), name, &how)
		if err == nil {
			return os.NewFile(uintptr(fd), name), nil
		}
		if attempt == openAttempts || (err != unix.EAGAIN && err != unix.EINTR) {
			return nil, &fs.PathError{Op: "open", Path: name, Err: err}
		}
	}
}
