// Package watch follows files and trees by name, with one inotify instance.
//
// Only directories are watched, from / down to each root. So a root may be
// missing, replaced or moved away with its parent, and is found when it is
// back. Whatever appears or goes is reported entry by entry, even if the kernel
// told only of its directory or lost the event. Symlinks are not followed: see
// [Resolve]. Sockets, pipes and devices are passed over.
package watch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Op is a set of things that happened to a name.
type Op uint8

const (
	// Created says that the name has a new file, which may have replaced one.
	Created Op = 1 << iota
	Written
	// Touched says that a file's times, mode or owner were set.
	Touched
	Removed
)

// Event is a change to one name.
type Event struct {
	Path string
	Op   Op
	Dir  bool
	// Existed says that the name was there before.
	Existed bool
}

// Watcher is not safe for concurrent use.
type Watcher struct {
	file  *os.File
	fd    int
	ready chan struct{}
	warn  func(error)

	roots map[string]bool
	above map[string]uint32 // what to hear of in the directories on the way to a root
	enter func(dir string) bool

	top *directory
	// One directory has several names while it is being moved, or if it is mounted twice.
	watched map[int32][]*directory
	warned  map[unix.Errno]bool

	buffer  []byte
	events  []Event
	drained time.Time // when the queue was last known to be complete
}

// New returns a watcher with no roots. It calls warn once for each reason that
// keeps a directory from being watched, and goes on without it.
func New(warn func(error)) (*Watcher, error) {
	fd, err := unix.InotifyInit1(unix.IN_NONBLOCK | unix.IN_CLOEXEC)
	if errors.Is(err, unix.EMFILE) {
		return nil, errors.New("watch files: too many programs do; raise the sysctl fs.inotify.max_user_instances")
	}
	if err != nil {
		return nil, fmt.Errorf("watch files: %w", err)
	}
	w := &Watcher{
		file: os.NewFile(uintptr(fd), "inotify"), fd: fd, ready: make(chan struct{}, 1), warn: warn,
		top: newDirectory("/"), watched: map[int32][]*directory{}, warned: map[unix.Errno]bool{},
		buffer: make([]byte, 64<<10), drained: time.Now(),
	}
	conn, err := w.file.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, w.Close())
	}
	go func() {
		// The poller calls back at each new event, until the file is closed.
		_ = conn.Read(func(uintptr) bool { w.signal(); return false })
	}()
	return w, nil
}

// Close drops all watches.
func (w *Watcher) Close() error { return w.file.Close() }

// Ready receives when [Watcher.Drain] may have something.
func (w *Watcher) Ready() <-chan struct{} { return w.ready }

func (w *Watcher) signal() {
	select {
	case w.ready <- struct{}{}:
	default:
	}
}

// Drain returns all that happened before the call and was not returned yet. It does not wait.
func (w *Watcher) Drain() ([]Event, error) {
	began := time.Now()
	// Only what is queued now, so that a busy writer cannot keep us here.
	queued, err := unix.IoctlGetInt(w.fd, unix.TIOCINQ)
	for err == nil && queued > 0 {
		var n int
		if n, err = unix.Read(w.fd, w.buffer); err == nil {
			w.decode(w.buffer[:n])
			queued -= n
		}
	}
	if err != nil {
		return nil, fmt.Errorf("read file events: %w", err)
	}
	events := w.events
	w.events, w.drained = nil, began
	return events, nil
}

func (w *Watcher) decode(data []byte) {
	for len(data) > 0 {
		wd, mask := int32(binary.NativeEndian.Uint32(data)), binary.NativeEndian.Uint32(data[4:])
		end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(data[12:])
		name := string(bytes.TrimRight(data[unix.SizeofInotifyEvent:end], "\x00"))
		data = data[end:]

		if mask&unix.IN_Q_OVERFLOW != 0 {
			// Files are stamped by a coarse clock, and some in whole seconds.
			w.scan(w.top, scan{announce: true, since: w.drained.Add(-time.Second)})
		}
		for _, d := range w.watched[wd] {
			w.handle(d, name, mask)
		}
	}
}

func (w *Watcher) handle(d *directory, name string, mask uint32) {
	child, known := d.entries[name]
	switch {
	case mask&unix.IN_UNMOUNT != 0:
		w.scan(d, scan{announce: true})
	case name == "" || d.entries == nil:
	case mask&(unix.IN_CREATE|unix.IN_MOVED_TO) != 0:
		// If it is gone again, the next event says so.
		if info, err := os.Lstat(d.join(name)); err == nil {
			if child != nil {
				w.remove(d, name, true)
			}
			w.add(d, name, info.Mode(), scan{announce: true})
		}
	case !known:
	case mask&(unix.IN_DELETE|unix.IN_MOVED_FROM) != 0:
		w.remove(d, name, true)
	case child != nil:
		if child.wd == unwatched { // Its new mode may let us in.
			w.scan(child, scan{announce: true})
		}
	case mask&unix.IN_MODIFY != 0:
		w.emit(Event{Path: d.join(name), Op: Written, Existed: true})
	case mask&unix.IN_ATTRIB != 0:
		w.emit(Event{Path: d.join(name), Op: Touched, Existed: true})
	}
}

func (w *Watcher) emit(e Event) { w.events = append(w.events, e) }
