package tartree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// A Path names a file inside a root. For one on the host, the root is "/".
type Path struct {
	Root      *os.File
	Untrusted string
}

// CopyOptions adjusts [Copy].
type CopyOptions struct {
	KeepOwners bool // As in [ExtractOptions].
	Follow     bool // As in [PackOptions].
}

// Copy copies a file or tree by the rules of "docker cp". If dst is a
// directory, src goes into it, or just its content if src ends in "/.".
// Otherwise src becomes dst, whose parent must exist.
func Copy(ctx context.Context, dst, src Path, opts CopyOptions) error {
	top, st, err := openTop(src.Root, src.Untrusted, opts.Follow)
	if err != nil {
		return err
	}
	_ = top.Close()

	dir, name, err := destination(dst, topName(src.Untrusted), st.Mode&unix.S_IFMT == unix.S_IFDIR)
	if err != nil {
		return err
	}
	var packErr error
	err = Pipe(func(w io.Writer) error {
		packErr = Pack(ctx, w, src.Root, src.Untrusted, PackOptions{Name: name, Follow: opts.Follow})
		return packErr
	}, func(r io.Reader) error {
		return Extract(ctx, r, dst.Root, dir, ExtractOptions{KeepOwners: opts.KeepOwners})
	})
	if packErr != nil && !errors.Is(packErr, io.ErrClosedPipe) {
		return packErr
	}
	return err
}

// maxSymlinks is the kernel's own limit on the links in one lookup.
const maxSymlinks = 40

// destination returns the directory to extract into, and the name to use there.
func destination(dst Path, srcName string, srcIsDir bool) (dir, name string, err error) {
	target := dst.Untrusted
	for range maxSymlinks {
		d, err := inroot.OpenDir(dst.Root, target)
		if err == nil {
			return target, srcName, d.Close()
		}
		if !isAbsent(err) {
			return "", "", err
		}
		if !srcIsDir && strings.HasSuffix(target, "/") {
			return "", "", fmt.Errorf("%q is not a directory; create it, or drop the final slash", dst.Untrusted)
		}
		// Not cleaned: after a symlink, ".." means something else to the kernel.
		dir, name = path.Split(strings.TrimRight(target, "/"))
		dir += "."
		link, err := readlink(dst.Root, dir, name)
		switch {
		case errors.Is(err, unix.EINVAL), errors.Is(err, unix.ENOENT): // Not a symlink, or not there yet.
			return dir, name, nil
		case err != nil:
			return "", "", err
		case path.IsAbs(link):
			target = link
		default:
			target = dir + "/" + link
		}
	}
	return "", "", &fs.PathError{Op: "open", Path: dst.Untrusted, Err: unix.ELOOP}
}

func readlink(root *os.File, untrustedDir, base string) (string, error) {
	dir, err := inroot.OpenDir(root, untrustedDir)
	if err != nil {
		return "", err
	}
	defer func() { _ = dir.Close() }()

	buf := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(int(dir.Fd()), base, buf)
	if err != nil {
		return "", err
	}
	return string(buf[:n]), nil
}
