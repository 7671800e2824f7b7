package tartree

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// ErrTooLarge is returned when an archive would unpack to more than its limit.
var ErrTooLarge = errors.New("unpacks to more than the limit")

// entryCost is charged against the limit for each entry, besides its content,
// so that a flood of empty files counts too.
const entryCost = 1024

// ExtractOptions adjusts [Extract].
type ExtractOptions struct {
	// KeepOwners restores owners, set-id bits, capabilities and ACLs, and lets
	// an entry "." describe the destination itself. Without it, everything
	// belongs to the caller. So does a file whose owner has no id in the
	// caller's user namespace.
	KeepOwners bool
}

// Extract unpacks a tar stream into an existing directory inside root. No
// entry reaches outside that directory. Files are replaced and directories
// merged, but one never replaces the other. Device nodes are left out.
func Extract(ctx context.Context, r io.Reader, root *os.File, untrustedDir string, opts ExtractOptions) error {
	dir, err := inroot.OpenDir(root, untrustedDir)
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()

	x := &extractor{root: dir, keepOwners: opts.KeepOwners, budget: math.MaxInt64}
	err = x.extract(ctx, r)
	// Even after a failure: the tree is in use, and its new directories are
	// still closed to everyone else.
	if dirErr := x.finishDirs(context.WithoutCancel(ctx)); err == nil {
		err = dirErr
	}
	return err
}

type extractor struct {
	root       *os.File
	keepOwners bool
	layer      *layer // Nil for a plain tree.
	budget     int64  // Bytes that may still be written.

	dirs     pendingDirs
	unmapped int // Entries whose owner could not be set.
	buf      []byte

	// Neighbouring entries mostly share a parent, so the last one stays open.
	cwd     *os.File
	cwdName string
}

// A place is where an entry goes: base, in the open directory dir.
type place struct {
	dir  *os.File
	base string
	name string // The clean, absolute path in the root.
}

func (p place) fd() int { return int(p.dir.Fd()) }

func (p place) lstat() (st unix.Stat_t, err error) {
	err = unix.Fstatat(p.fd(), p.base, &st, unix.AT_SYMLINK_NOFOLLOW)
	return st, err
}

func (x *extractor) extract(ctx context.Context, r io.Reader) error {
	x.buf = make([]byte, 128<<10)
	defer x.leaveDir()

	tr := tar.NewReader(r)
	for ctx.Err() == nil {
		hdr, err := tr.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read tar stream: %w", err)
		}
		if err := x.entry(hdr, tr); err != nil {
			return entryError(hdr.Name, err)
		}
	}
	return context.Cause(ctx)
}

// entryError quotes and shortens the name, which may hold anything, and drops
// any unquoted copy of it from err.
func entryError(untrusted string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = os.NewSyscallError(pathErr.Op, pathErr.Err)
	}
	return fmt.Errorf("entry %.200q: %w", untrusted, err)
}

// charge takes an entry's cost from the budget before anything is written. A
// sparse file counts in full, as that is how it will be written.
func (x *extractor) charge(size int64) error {
	if size = max(size, 0); size > x.budget-entryCost {
		return ErrTooLarge
	}
	x.budget -= size + entryCost
	return nil
}

// cleanName returns a name from an archive as an absolute path in the root.
func cleanName(untrusted string) (string, error) {
	if len(untrusted) >= unix.PathMax {
		return "", unix.ENAMETOOLONG
	}
	rel := path.Clean(strings.TrimLeft(untrusted, "/"))
	if rel == ".." || strings.HasPrefix(rel, "../") {
		return "", errors.New("path leads outside the destination")
	}
	return path.Join("/", rel), nil
}

func (x *extractor) entry(hdr *tar.Header, content io.Reader) error {
	if err := x.charge(hdr.Size); err != nil || hdr.Typeflag == tar.TypeXGlobalHeader {
		return err
	}
	name, err := cleanName(hdr.Name)
	if err != nil {
		return err
	}
	a, err := attrsFromHeader(hdr)
	if err != nil {
		return err
	}
	if name == "/" {
		return x.rootEntry(hdr, a)
	}
	if x.layer != nil && strings.HasPrefix(path.Base(name), whiteoutPrefix) {
		return x.whiteout(name)
	}
	if err := x.enterDir(path.Dir(name)); err != nil {
		return err
	}
	at := place{dir: x.cwd, base: path.Base(name), name: name}

	switch hdr.Typeflag {
	case tar.TypeReg, tar.TypeCont, tar.TypeGNUSparse:
		return x.file(at, a, content)
	case tar.TypeDir:
		return x.directory(at, a)
	case tar.TypeLink:
		return x.hardlink(at, hdr.Linkname)
	case tar.TypeSymlink:
		return x.special(at, unix.S_IFLNK, a, func() error { return unix.Symlinkat(hdr.Linkname, at.fd(), at.base) })
	case tar.TypeFifo:
		return x.special(at, unix.S_IFIFO, a, func() error { return unix.Mknodat(at.fd(), at.base, unix.S_IFIFO, 0) })
	case tar.TypeChar, tar.TypeBlock:
		// A user namespace cannot make one, and for root it would be a way to
		// the host's hardware. It still displaces what had its name.
		if x.layer != nil {
			return x.create(at, func() error { return makeWhiteout(at) })
		}
		return nil
	}
	return fmt.Errorf("unknown entry type %q", hdr.Typeflag)
}

func (x *extractor) rootEntry(hdr *tar.Header, a attrs) error {
	if hdr.Name == "" && hdr.Typeflag == tar.TypeReg && hdr.Size == 0 {
		return nil // Some writers open an archive with such an entry, for the directory they packed.
	}
	if hdr.Typeflag != tar.TypeDir {
		return errors.New("the root can only be a directory")
	}
	if x.layer != nil || !x.keepOwners { // Overlayfs shows the root of the upper directory alone.
		return nil
	}
	return x.dirs.remember(place{dir: x.root, base: ".", name: "/"}, a, false)
}

// create calls mk, which must fail with EEXIST if the name is taken. It then
// clears the way and calls mk again.
func (x *extractor) create(at place, mk func() error) error {
	if err := mk(); !errors.Is(err, unix.EEXIST) {
		return err
	}
	x.cwdName = "" // The way to it may have led through what goes now.
	err := unix.Unlinkat(at.fd(), at.base, 0)
	if errors.Is(err, unix.EISDIR) {
		if x.layer == nil {
			return errors.New("cannot replace a directory with a file")
		}
		err = inroot.RemoveAllAt(at.dir, at.base)
	}
	if err != nil {
		return fmt.Errorf("replace: %w", err)
	}
	return mk()
}

func (x *extractor) file(at place, a attrs, content io.Reader) error {
	var fd int
	err := x.create(at, func() (err error) {
		fd, err = unix.Openat(at.fd(), at.base, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		return err
	})
	if err != nil {
		return err
	}
	f := os.NewFile(uintptr(fd), at.name)
	// The wrapper hides File.ReadFrom, which would allocate a buffer per file.
	if _, err = io.CopyBuffer(struct{ io.Writer }{f}, content, x.buf); err == nil {
		err = x.setAttrs(f, unix.S_IFREG, a)
	}
	if closeErr := f.Close(); err == nil {
		err = closeErr
	}
	return err
}

// special creates an inode that cannot be opened for writing.
func (x *extractor) special(at place, kind uint32, a attrs, mk func() error) error {
	if err := x.create(at, mk); err != nil {
		return err
	}
	f, st, err := openEntry(at.dir, at.base)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()

	if st.Mode&unix.S_IFMT != kind {
		return errors.New("replaced while it was being written")
	}
	return x.setAttrs(f, kind, a)
}

// hardlink leaves the attributes alone: they belong to the target.
func (x *extractor) hardlink(at place, untrustedTarget string) error {
	target, err := cleanName(untrustedTarget)
	if err != nil {
		return fmt.Errorf("hard link to %.200q: %w", untrustedTarget, err)
	}
	switch target {
	case at.name:
		return nil
	case "/":
		return errors.New("hard link to the root directory")
	}
	link := func(dir *os.File, err error) error {
		if err != nil {
			return err
		}
		defer func() { _ = dir.Close() }()
		// Without AT_SYMLINK_FOLLOW, a symlink is linked to and not followed.
		return x.create(at, func() error { return unix.Linkat(int(dir.Fd()), path.Base(target), at.fd(), at.base, 0) })
	}
	err = link(inroot.OpenDir(x.root, path.Dir(target)))
	if errors.Is(err, unix.ENOENT) && x.layer != nil {
		err = link(x.layer.findBelow(x.root, target))
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		return fmt.Errorf("hard link to %.200q: %w", untrustedTarget, err)
	}
	return nil
}

// openEntry returns an O_PATH descriptor for the entry itself, even a symlink.
func openEntry(dir *os.File, untrusted string) (*os.File, *unix.Stat_t, error) {
	return openStat(dir, untrusted, unix.O_PATH|unix.O_NOFOLLOW)
}

func openStat(dir *os.File, untrusted string, flags int) (*os.File, *unix.Stat_t, error) {
	f, err := inroot.Open(dir, untrusted, flags)
	if err != nil {
		return nil, nil, err
	}
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil {
		_ = f.Close()
		return nil, nil, os.NewSyscallError("fstat", err)
	}
	return f, &st, nil
}
