package watch

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	nameEvents = unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVED_FROM | unix.IN_MOVED_TO
	allEvents  = nameEvents | unix.IN_MODIFY | unix.IN_ATTRIB

	unwatched = -1
)

// A directory remembers its names, to tell a new file from a replaced one, and
// what went with it.
type directory struct {
	path    string
	wd      int32
	whole   bool                  // it is in a tree, and not just on the way to one
	entries map[string]*directory // nil for a file
}

func newDirectory(path string) *directory {
	return &directory{path: path, wd: unwatched, entries: map[string]*directory{}}
}

func (d *directory) join(name string) string { return filepath.Join(d.path, name) }

// A scan says what to do about the entries that it finds.
type scan struct {
	announce bool      // it reports the new ones
	since    time.Time // if set, also the files that changed after it
	shallow  bool      // it goes no further than the roots
}

// Set replaces what is watched: each root, and if it is a directory all beneath
// it. A directory for which enter is false gets no watch, except on the way to
// another root. Roots are clean absolute paths. What is there already is not reported.
func (w *Watcher) Set(roots []string, enter func(dir string) bool) {
	w.roots, w.above, w.enter = map[string]bool{}, map[string]uint32{}, enter
	for _, root := range roots {
		w.roots[root] = true
		for dir, events := root, uint32(allEvents); dir != "/"; events = nameEvents {
			dir = filepath.Dir(dir)
			w.above[dir] |= events
		}
	}
	w.top.whole = w.roots["/"] && enter("/")
	// The roots first, in case the watches run out in one of their trees.
	w.scan(w.top, scan{shallow: true})
	w.scan(w.top, scan{})
	w.signal()
}

// scan makes d agree with the disk. It watches before it reads, so that no entry falls between.
func (w *Watcher) scan(d *directory, how scan) {
	found := map[string]fs.FileMode{}
	if w.watch(d) && d.whole {
		entries, _ := os.ReadDir(d.path) // If it has gone, its parent will hear.
		for _, entry := range entries {
			found[entry.Name()] = entry.Type()
		}
	} else {
		w.findWaysOn(d, found)
	}
	for name, child := range d.entries {
		if mode, ok := found[name]; !ok || mode.IsDir() != (child != nil) {
			_, err := os.Lstat(d.join(name))
			w.remove(d, name, ok || err != nil)
		}
	}
	for name, mode := range found {
		w.rescan(d, name, mode, how)
	}
}

// findWaysOn finds the entries that are roots or lead to one. It needs no right to read d.
func (w *Watcher) findWaysOn(d *directory, found map[string]fs.FileMode) {
	if w.above[d.path] == 0 {
		return
	}
	for path := range w.roots {
		for path != "/" && filepath.Dir(path) != d.path {
			path = filepath.Dir(path)
		}
		if info, err := os.Lstat(path); err == nil && path != "/" {
			found[filepath.Base(path)] = info.Mode()
		}
	}
}

func (w *Watcher) rescan(d *directory, name string, mode fs.FileMode, how scan) {
	switch child, known := d.entries[name]; {
	case how.shallow && !w.roots[d.join(name)] && w.above[d.join(name)] == 0:
	case !known:
		w.add(d, name, mode, how)
	case child != nil:
		child.whole = w.isWhole(d, child.path)
		if child.whole || w.above[child.path] != 0 {
			w.scan(child, how)
		} else {
			w.remove(d, name, false)
		}
	case !how.since.IsZero():
		var st unix.Stat_t
		if unix.Lstat(d.join(name), &st) == nil && time.Unix(st.Ctim.Unix()).After(how.since) {
			w.emit(Event{Path: d.join(name), Op: Touched, Existed: true})
		}
	}
}

func (w *Watcher) isWhole(parent *directory, path string) bool {
	return (parent.whole || w.roots[path]) && w.enter(path)
}

func (w *Watcher) add(d *directory, name string, mode fs.FileMode, how scan) {
	path := d.join(name)
	var child *directory
	switch {
	case mode.IsDir():
		child = newDirectory(path)
		child.whole = w.isWhole(d, path)
		if !child.whole && w.above[path] == 0 {
			return
		}
	case mode.Type()&^fs.ModeSymlink != 0, !d.whole && !w.roots[path] && w.above[path] == 0:
		return
	}
	if _, existed := d.entries[name]; how.announce {
		w.emit(Event{Path: path, Op: Created, Dir: child != nil, Existed: existed})
	}
	d.entries[name] = child
	if child != nil {
		w.scan(child, how)
	}
}

func (w *Watcher) remove(d *directory, name string, announce bool) {
	child := d.entries[name]
	delete(d.entries, name)
	if child != nil {
		for name := range child.entries {
			w.remove(child, name, announce)
		}
		w.unwatch(child)
		child.entries = nil
	}
	if announce {
		w.emit(Event{Path: d.join(name), Op: Removed, Dir: child != nil, Existed: true})
	}
}

// watch reports whether the directory that has d's path now is watched.
func (w *Watcher) watch(d *directory) bool {
	events := w.above[d.path]
	if d.whole || events == 0 {
		events = allEvents
	}
	wd, err := unix.InotifyAddWatch(w.fd, d.path, events|unix.IN_MASK_ADD|unix.IN_ONLYDIR|unix.IN_DONT_FOLLOW|unix.IN_EXCL_UNLINK)
	if int32(wd) != d.wd {
		w.unwatch(d)
		if err == nil {
			d.wd = int32(wd)
			w.watched[d.wd] = append(w.watched[d.wd], d)
		}
	}
	// A directory far above the roots need not be readable.
	if errno, failed := errors.AsType[unix.Errno](err); failed && events == allEvents {
		w.explain(d.path, errno)
	}
	return err == nil
}

func (w *Watcher) unwatch(d *directory) {
	if d.wd == unwatched {
		return
	}
	// A copy, since decode may be going through the list.
	w.watched[d.wd] = slices.DeleteFunc(slices.Clone(w.watched[d.wd]), func(other *directory) bool { return other == d })
	if len(w.watched[d.wd]) == 0 {
		delete(w.watched, d.wd)
		_, _ = unix.InotifyRmWatch(w.fd, uint32(d.wd)) // The kernel has dropped a deleted directory's.
	}
	d.wd = unwatched
}

func (w *Watcher) explain(path string, errno unix.Errno) {
	if errno == unix.ENOENT || errno == unix.ENOTDIR || w.warned[errno] {
		return
	}
	w.warned[errno] = true
	if errno == unix.ENOSPC {
		w.warn(fmt.Errorf("the inotify watch limit is reached, so changes in %s and further directories are missed; "+
			"raise the sysctl fs.inotify.max_user_watches, or ignore large trees", path))
		return
	}
	w.warn(fmt.Errorf("changes in %s are missed: %w; make it readable, or ignore it", path, errno))
}
