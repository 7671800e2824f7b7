package tartree

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// PackOptions adjusts [Pack].
type PackOptions struct {
	// Name is what the top entry is called: by default its base name. With
	// ".", a directory's content is at the top of the archive.
	Name string
	// Follow packs what the path points to if it is a symlink. Symlinks
	// further down are always packed as they are.
	Follow bool
}

// Pack writes the file or tree at a path inside root as a tar stream, in name
// order, with owners, modes, times, xattrs and hard links. It leaves out
// sockets, devices, what /proc and /sys hold, and files that vanish meanwhile.
func Pack(ctx context.Context, w io.Writer, root *os.File, untrusted string, opts PackOptions) error {
	top, st, err := openTop(root, untrusted, opts.Follow)
	if err != nil {
		return err
	}
	defer func() { _ = top.Close() }()

	if !packable(st) || inroot.IsKernelFS(top) {
		return &fs.PathError{Op: "copy", Path: untrusted, Err: inroot.ErrNotRegular}
	}
	return newPacker(w).pack(ctx, top, st, cmp.Or(opts.Name, topName(untrusted)))
}

// PackLayer writes an overlayfs upper directory, or a plain tree, as an image
// layer. It leaves out the given absolute paths and all beneath them.
func PackLayer(ctx context.Context, w io.Writer, dir string, exclude []string) error {
	root, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }()

	p := newPacker(w)
	p.layer, p.exclude = true, exclude
	if err := p.children(ctx, root, "."); err != nil {
		return err
	}
	return p.tw.Close()
}

func openTop(root *os.File, untrusted string, follow bool) (*os.File, *unix.Stat_t, error) {
	if follow {
		return openStat(root, untrusted, unix.O_PATH)
	}
	return openEntry(root, untrusted)
}

func packable(st *unix.Stat_t) bool {
	kind := st.Mode & unix.S_IFMT
	return kind != unix.S_IFSOCK && kind != unix.S_IFCHR && kind != unix.S_IFBLK
}

// topName is the base name of a path, or "." if it has none.
func topName(untrusted string) string {
	if base := path.Base(untrusted); base != "/" && base != ".." {
		return base
	}
	return "."
}

type packer struct {
	tw      *tar.Writer
	layer   bool
	exclude []string
	links   map[inode]string // The first name of each inode that has several.
	buf     []byte
}

func newPacker(w io.Writer) *packer {
	return &packer{tw: tar.NewWriter(w), links: map[inode]string{}, buf: make([]byte, 128<<10)}
}

func (p *packer) pack(ctx context.Context, top *os.File, st *unix.Stat_t, name string) error {
	if err := p.entry(ctx, top, st, name); err != nil {
		return err
	}
	return p.tw.Close()
}

// entry writes the inode behind an O_PATH descriptor, and all beneath it.
func (p *packer) entry(ctx context.Context, handle *os.File, st *unix.Stat_t, name string) error {
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		if err := p.leaf(handle, st, name); err != nil {
			return entryError(name, err)
		}
		return nil
	}
	if inroot.IsKernelFS(handle) {
		return p.tw.WriteHeader(attrsFromStat(st).header(name+"/", tar.TypeDir))
	}
	dir, err := p.begin(handle, st, name+"/", tar.TypeDir)
	if err != nil {
		return entryError(name, err)
	}
	defer func() { _ = dir.Close() }()

	if p.layer && isOpaque(dir) {
		if err := p.marker(name, opaqueMarker); err != nil {
			return err
		}
	}
	return p.children(ctx, dir, name)
}

func (p *packer) children(ctx context.Context, dir *os.File, dirName string) error {
	bases, err := dir.Readdirnames(-1)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return entryError(dirName, err)
	}
	slices.Sort(bases)
	// A directory that changes while it is listed can show a name twice.
	for _, base := range slices.Compact(bases) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := p.child(ctx, dir, base, path.Join(dirName, base)); err != nil {
			return err
		}
	}
	return nil
}

func (p *packer) child(ctx context.Context, dir *os.File, base, name string) error {
	switch {
	case slices.Contains(p.exclude, "/"+name):
		return nil
	case len(name) >= unix.PathMax-1: // Nothing could extract it, and each level costs descriptors.
		return entryError(name, unix.ENAMETOOLONG)
	case p.layer && strings.HasPrefix(base, whiteoutPrefix):
		return entryError(name, errors.New("a layer cannot hold a name that starts with .wh.; rename it"))
	}
	handle, st, err := openEntry(dir, base)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return entryError(name, err)
	}
	defer func() { _ = handle.Close() }()

	return p.entry(ctx, handle, st, name)
}

func (p *packer) leaf(handle *os.File, st *unix.Stat_t, name string) error {
	if p.layer && isWhiteout(st) {
		return p.marker(path.Dir(name), whiteoutPrefix+path.Base(name))
	}
	if !packable(st) || inroot.IsKernelFS(handle) {
		return nil
	}
	if st.Nlink > 1 {
		if first, ok := p.links[inodeOf(st)]; ok {
			hdr := attrsFromStat(st).header(name, tar.TypeLink)
			hdr.Linkname = first
			return p.tw.WriteHeader(hdr)
		}
		p.links[inodeOf(st)] = name
	}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFIFO:
		return p.tw.WriteHeader(attrsFromStat(st).header(name, tar.TypeFifo))
	case unix.S_IFLNK:
		n, err := unix.Readlinkat(int(handle.Fd()), "", p.buf)
		if err != nil {
			return os.NewSyscallError("readlink", err)
		}
		hdr := attrsFromStat(st).header(name, tar.TypeSymlink)
		hdr.Linkname = string(p.buf[:n])
		return p.tw.WriteHeader(hdr)
	}
	f, err := p.begin(handle, st, name, tar.TypeReg)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()

	// The header has promised a size, which a file in use may since have left.
	_, err = io.CopyBuffer(p.tw, io.LimitReader(io.MultiReader(f, zeros{}), st.Size), p.buf)
	return err
}

// begin opens a file or directory for reading and writes its header.
func (p *packer) begin(handle *os.File, st *unix.Stat_t, name string, typeflag byte) (*os.File, error) {
	f, err := inroot.Reopen(handle)
	if err != nil {
		return nil, err
	}
	a := attrsFromStat(st)
	if a.xattrs, err = ReadXattrs(f); err == nil {
		hdr := a.header(name, typeflag)
		if typeflag == tar.TypeReg {
			hdr.Size = st.Size
		}
		err = p.tw.WriteHeader(hdr)
	}
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

func (p *packer) marker(dirName, base string) error {
	return p.tw.WriteHeader(&tar.Header{Typeflag: tar.TypeReg, Name: path.Join(dirName, base)})
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
