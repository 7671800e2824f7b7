package engine

import (
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// A watch says that something happened to a path, but not what.
type watch struct {
	events chan struct{}
	id     int32
}

// watches share one inotify instance, as a user may have only 128.
var watches struct {
	sync.Mutex
	fd   int
	byID map[int32][]*watch
}

func watchPath(path string, events uint32) (*watch, error) {
	watches.Lock()
	defer watches.Unlock()
	if watches.byID == nil {
		fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
		if err != nil {
			return nil, fmt.Errorf("watch %s: %w; raise fs.inotify.max_user_instances", path, err)
		}
		watches.fd, watches.byID = fd, map[int32][]*watch{}
		go deliverEvents(os.NewFile(uintptr(fd), "inotify"))
	}
	id, err := unix.InotifyAddWatch(watches.fd, path, events|unix.IN_MASK_ADD)
	if err == unix.ENOSPC {
		return nil, fmt.Errorf("watch %s: there are too many watches; raise fs.inotify.max_user_watches", path)
	} else if err != nil {
		return nil, &os.PathError{Op: "watch", Path: path, Err: err}
	}
	w := &watch{make(chan struct{}, 1), int32(id)}
	watches.byID[w.id] = append(watches.byID[w.id], w)
	return w, nil
}

func deliverEvents(inotify *os.File) {
	buffer := make([]byte, 4096)
	for {
		n, err := inotify.Read(buffer)
		if err != nil {
			return
		}
		watches.Lock()
		for rest := buffer[:n]; len(rest) > 0; {
			// A struct inotify_event starts with the id, and ends with the size of the name that follows.
			id, nameSize := int32(binary.NativeEndian.Uint32(rest)), binary.NativeEndian.Uint32(rest[12:])
			rest = rest[unix.SizeofInotifyEvent+nameSize:]
			wake(watches.byID[id])
			if overflowed := id < 0; overflowed {
				for _, all := range watches.byID {
					wake(all)
				}
			}
		}
		watches.Unlock()
	}
}

func wake(all []*watch) {
	for _, w := range all {
		select {
		case w.events <- struct{}{}:
		default:
		}
	}
}

func (w *watch) close() {
	watches.Lock()
	defer watches.Unlock()
	watches.byID[w.id] = slices.DeleteFunc(watches.byID[w.id], func(other *watch) bool { return other == w })
	if len(watches.byID[w.id]) == 0 {
		delete(watches.byID, w.id)
		_, _ = unix.InotifyRmWatch(watches.fd, uint32(w.id)) // It went with its path, if that has gone.
	}
}
