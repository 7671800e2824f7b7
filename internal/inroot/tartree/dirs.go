package tartree

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// A directory gets its attributes last, after all entries are written. Writing
// them would change its time, its mode could forbid it, and they would inherit
// its default ACL.
type pendingDir struct {
	id   inode
	name string
	attrs
	inherit bool // The archive has no entry for it, but a lower layer may.
}

type inode struct{ dev, ino uint64 }

func inodeOf(st *unix.Stat_t) inode { return inode{st.Dev, st.Ino} }

// pendingDirs is keyed by inode, as symlinks give one directory many names.
type pendingDirs struct {
	byInode map[inode]*pendingDir
	memory  int
}

// maxPendingMemory is enough for about 250,000 directories with usual names.
const maxPendingMemory = 64 << 20

func (p *pendingDirs) remember(at place, a attrs, inherit bool) error {
	const overhead = 160
	p.memory += overhead + len(at.name)
	for name, value := range a.xattrs {
		p.memory += overhead + len(name) + len(value)
	}
	if p.memory > maxPendingMemory {
		return errors.New("too many directories in one archive; split it")
	}
	st, err := at.lstat()
	if err != nil {
		return err
	}
	if p.byInode == nil {
		p.byInode = map[inode]*pendingDir{}
	}
	p.byInode[inodeOf(&st)] = &pendingDir{id: inodeOf(&st), name: at.name, attrs: a, inherit: inherit}
	return nil
}

// impliedAttrs are those of a parent that nothing describes.
var impliedAttrs = attrs{mode: 0o755, mtime: time.Unix(0, 0)}

// enterDir makes the directory called name the current one.
func (x *extractor) enterDir(name string) (err error) {
	if name == x.cwdName {
		return nil
	}
	x.leaveDir()
	if x.cwd, err = x.openOrImply(name); err == nil {
		x.cwdName = name
	}
	return err
}

func (x *extractor) leaveDir() {
	if x.cwd != nil {
		_ = x.cwd.Close()
	}
	x.cwd, x.cwdName = nil, ""
}

// openOrImply opens a directory, creating it and its parents if the archive
// has not.
func (x *extractor) openOrImply(name string) (*os.File, error) {
	dir, openErr := inroot.OpenDir(x.root, name)
	if !isAbsent(openErr) || name == "/" {
		return dir, openErr
	}
	parent, err := x.openOrImply(path.Dir(name))
	if err != nil {
		return nil, err
	}
	defer func() { _ = parent.Close() }()

	at := place{dir: parent, base: path.Base(name), name: name}
	if err := x.charge(0); err != nil {
		return nil, err
	}
	err = unix.Mkdirat(at.fd(), at.base, 0o700)
	inherit := x.layer != nil && err == nil
	if errors.Is(err, unix.EEXIST) {
		if st, statErr := at.lstat(); statErr != nil || x.layer == nil || !isWhiteout(&st) {
			return nil, openErr
		}
		err = replaceWithOpaqueDir(at)
	}
	if err != nil {
		return nil, err
	}
	a := impliedAttrs
	if x.layer == nil {
		a.mtime = time.Now()
	}
	if err := x.dirs.remember(at, a, inherit); err != nil {
		return nil, err
	}
	return inroot.OpenDir(x.root, name)
}

// isAbsent reports whether a lookup failed for want of a directory.
func isAbsent(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR)
}

func (x *extractor) directory(at place, a attrs) error {
	err := unix.Mkdirat(at.fd(), at.base, 0o700)
	if errors.Is(err, unix.EEXIST) {
		var st unix.Stat_t
		if st, err = at.lstat(); err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
			if x.layer == nil {
				return errors.New("cannot replace a file with a directory")
			}
			x.cwdName = ""
			err = replaceWithOpaqueDir(at)
		}
	}
	if err != nil {
		return err
	}
	return x.dirs.remember(at, a, false)
}

// finishDirs sets the attributes of all directories, children before parents.
func (x *extractor) finishDirs(ctx context.Context) error {
	longestFirst := func(a, b *pendingDir) int { return cmp.Compare(len(b.name), len(a.name)) }
	for _, d := range slices.SortedFunc(maps.Values(x.dirs.byInode), longestFirst) {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := x.finishDir(d); err != nil {
			return entryError(d.name, err)
		}
	}
	return nil
}

func (x *extractor) finishDir(d *pendingDir) error {
	dir, st, err := openStat(x.root, d.name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if isAbsent(err) || errors.Is(err, unix.ELOOP) {
		return nil // A later entry replaced it.
	}
	if err != nil {
		return err
	}
	defer func() { _ = dir.Close() }()

	if inodeOf(st) != d.id {
		return nil
	}
	a := d.attrs
	if d.inherit {
		if a, err = x.layer.inheritedAttrs(x.root, d.name); err != nil {
			return err
		}
	}
	return x.setAttrs(dir, unix.S_IFDIR, a)
}
