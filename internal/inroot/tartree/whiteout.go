package tartree

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// An archive marks a deletion with a file name. Overlayfs marks it with a 0:0
// character device, or with an attribute on a directory that replaces another.
const (
	whiteoutPrefix = ".wh."
	metadataPrefix = ".wh..wh."
	opaqueMarker   = ".wh..wh..opq"
	opaqueXattr    = "user.overlay.opaque"
)

// whiteout applies an entry whose name has the whiteout prefix. It hides what
// lower layers hold, never what its own layer does, whichever comes first.
func (x *extractor) whiteout(name string) error {
	dir, err := inroot.OpenDir(x.root, path.Dir(name))
	if errors.Is(err, unix.ENOTDIR) {
		return nil // Some tools list the content of a directory they have just deleted.
	}
	if err == nil {
		_ = dir.Close()
	}
	if err := x.enterDir(path.Dir(name)); err != nil {
		return err
	}
	marker := place{dir: x.cwd, base: path.Base(name)}
	if marker.base == opaqueMarker {
		return setOpaque(marker.dir, ".")
	}
	if strings.HasPrefix(marker.base, metadataPrefix) {
		return nil // Bookkeeping left by AUFS.
	}
	at := place{dir: marker.dir, base: strings.TrimPrefix(marker.base, whiteoutPrefix)}
	if at.base == "" || at.base == "." || at.base == ".." {
		return errors.New("whiteout names no file")
	}
	if err := makeWhiteout(at); !errors.Is(err, unix.EEXIST) {
		return err
	}
	if st, err := at.lstat(); err != nil || st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return err
	}
	return setOpaque(at.dir, at.base)
}

func makeWhiteout(at place) error {
	return os.NewSyscallError("make whiteout", unix.Mknodat(at.fd(), at.base, unix.S_IFCHR, 0))
}

func isWhiteout(st *unix.Stat_t) bool {
	return st.Mode&unix.S_IFMT == unix.S_IFCHR && st.Rdev == 0
}

// replaceWithOpaqueDir puts a directory in the place of a file or whiteout.
// That hid any lower directory of the name, which must stay hidden.
func replaceWithOpaqueDir(at place) error {
	if err := unix.Unlinkat(at.fd(), at.base, 0); err != nil {
		return err
	}
	if err := unix.Mkdirat(at.fd(), at.base, 0o700); err != nil {
		return err
	}
	return setOpaque(at.dir, at.base)
}

func setOpaque(parent *os.File, base string) error {
	dir, err := openSubdir(parent, base)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()

	err = unix.Fsetxattr(int(dir.Fd()), opaqueXattr, []byte("y"), 0)
	if errors.Is(err, unix.ENOTSUP) {
		return fmt.Errorf("set %s: %w; keep images on a file system with user xattrs, such as ext4 or XFS", opaqueXattr, err)
	}
	return os.NewSyscallError("set "+opaqueXattr, err)
}

func isOpaque(dir *os.File) bool {
	var value [1]byte
	n, err := unix.Fgetxattr(int(dir.Fd()), opaqueXattr, value[:])
	return err == nil && n == 1 && value[0] == 'y'
}

// openSubdir opens a direct child that is a directory and not a link to one.
func openSubdir(parent *os.File, base string) (*os.File, error) {
	return inroot.Open(parent, base, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW)
}
