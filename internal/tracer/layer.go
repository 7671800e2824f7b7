package tracer

import (
	"fmt"
	"path"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"yoq/internal/tree"
)

const (
	// The layers never change.
	forever = 365 * 24 * time.Hour
	// maxBytes bounds the paths of one trace. It is about a million.
	maxBytes = 64 << 20
)

// A layer has a tree's directories, empty. To say that it lacks one is always
// safe for the container, but then the layer hears of nothing beneath it.
type layer struct {
	fuse.RawFileSystem // which answers ENOSYS, so the kernel does not ask to open anything
	files              *tree.Tree

	mu    sync.Mutex
	dirs  []*tree.Node      // by node id
	ids   map[string]uint64 // by path
	seen  map[string]bool
	bytes int
	gap   error
}

func newLayer(files *tree.Tree) *layer {
	return &layer{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), files: files,
		dirs: []*tree.Node{fuse.FUSE_ROOT_ID: files.Root()}, ids: map[string]uint64{}, seen: map[string]bool{},
	}
}

func (l *layer) note(name string) {
	if l.seen[name] || l.gap != nil {
		return
	}
	l.seen[name] = true
	l.bytes += len(name)
	if l.bytes > maxBytes {
		l.gap = fmt.Errorf("it looked at more than %d MiB of paths", maxBytes>>20)
	}
}

func (l *layer) noteListing(dir *tree.Node) { l.note(strings.TrimSuffix(dir.Path, "/") + "/") }

func (l *layer) noteAllBeneath(dir *tree.Node) error {
	l.noteListing(dir)
	return l.files.Each(dir, nil, func(n *tree.Node) error {
		l.note(n.Path)
		if n.IsDir() {
			return l.noteAllBeneath(n)
		}
		return nil
	})
}

// mirror returns the node id of a directory's entry, or 0 to leave that to the layers beneath.
func (l *layer) mirror(dir *tree.Node, name string) (uint64, error) {
	n, err := l.files.Child(dir, name)
	if !n.IsDir() {
		return 0, err
	}
	if id := l.ids[n.Path]; id != 0 {
		return id, nil
	}
	// Ours would hide its extended attributes. Such directories are rare, and to
	// serve those would have overlayfs ask for its own on all the others.
	if xattrs, err := n.Xattrs(); err != nil {
		return 0, err
	} else if len(xattrs) > 0 {
		return 0, l.noteAllBeneath(n)
	}
	l.ids[n.Path] = uint64(len(l.dirs))
	l.dirs = append(l.dirs, n)
	return l.ids[n.Path], nil
}

func (l *layer) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	dir := l.dirs[in.NodeId]
	l.note(path.Join(dir.Path, name))
	id, err := l.mirror(dir, name)
	if err != nil {
		l.gap = err
	}
	*out = fuse.EntryOut{NodeId: id}
	out.SetEntryTimeout(forever)
	out.SetAttrTimeout(forever)
	if id != 0 {
		out.Attr = l.attributes(id)
	}
	return fuse.OK
}

func (l *layer) attributes(id uint64) (a fuse.Attr) {
	s := l.dirs[id].Stat
	a.FromStat(&syscall.Stat_t{
		Ino: id, Mode: s.Mode, Nlink: 1, Uid: s.Uid, Gid: s.Gid, Size: s.Size, Blocks: s.Blocks, Blksize: s.Blksize,
		Atim: syscall.Timespec(s.Atim), Mtim: syscall.Timespec(s.Mtim), Ctim: syscall.Timespec(s.Ctim),
	})
	return a
}

func (l *layer) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	out.Attr = l.attributes(in.NodeId)
	out.SetTimeout(forever)
	return fuse.OK
}

// ReadDir lists nothing, as overlayfs goes on to the layers beneath.
func (l *layer) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, _ *fuse.DirEntryList) fuse.Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.noteListing(l.dirs[in.NodeId])
	return fuse.OK
}

func (l *layer) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{NameLen: 255}
	return fuse.OK
}
