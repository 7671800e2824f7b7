package engine

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// dirWatch says that something happened in a directory, but not what.
type dirWatch struct{ *os.File }

func watchDir(dir string, events uint32) (dirWatch, error) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return dirWatch{}, fmt.Errorf("watch %s: %w; raise fs.inotify.max_user_instances", dir, err)
	}
	w := dirWatch{os.NewFile(uintptr(fd), "inotify")}
	if _, err := unix.InotifyAddWatch(fd, dir, events); err != nil {
		_ = w.Close()
		return dirWatch{}, &os.PathError{Op: "watch", Path: dir, Err: err}
	}
	return w, nil
}

// wait returns after an event, at the deadline unless that is zero, or once
// the watch is closed.
func (w dirWatch) wait(deadline time.Time) {
	_ = w.SetReadDeadline(deadline)
	_, _ = w.Read(make([]byte, 4096))
}
