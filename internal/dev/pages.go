package dev

import (
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// onDisk reports whether changes to a file's clean pages move [dirtied]. Those
// file systems count them that can map a file to blocks. With flush, it first
// writes the pages out, which unlike fsync(2) does not wait for the journal.
func onDisk(path string, flush bool) bool {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)

	const ioctlFiemap, fiemapSync = 0xc020660b, 1 // from linux/fs.h and linux/fiemap.h
	request := struct {
		_, length uint64
		flags     uint32
		_         [3]uint32
	}{length: 1}
	if flush {
		request.flags = fiemapSync
	}
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), ioctlFiemap, uintptr(unsafe.Pointer(&request)))
	return errno == 0
}

// A flusher cleans the pages of files that have changed. The next write to one
// then shows in its writer's [dirtied], which output to a log or a socket does not.
type flusher struct {
	flushes map[string]*flush
	disk    sync.Mutex // one at a time
}

type flush struct {
	timer *time.Timer
	done  atomic.Pointer[time.Time]
}

// maxFlushes bounds the work that a flood of changes causes.
const maxFlushes = 256

func (f *flusher) schedule(path string, delay time.Duration) {
	f.forget(path)
	for other := range f.flushes {
		if len(f.flushes) < maxFlushes {
			break
		}
		f.forget(other)
	}
	next := &flush{}
	next.timer = time.AfterFunc(delay, func() {
		f.disk.Lock()
		defer f.disk.Unlock()
		if onDisk(path, true) {
			next.done.Store(new(time.Now()))
		}
	})
	f.flushes[path] = next
}

func (f *flusher) forget(path string) {
	if old := f.flushes[path]; old != nil {
		old.timer.Stop()
		delete(f.flushes, path)
	}
}

// cleanAt reports whether a file had been flushed at t, since its last change.
func (f *flusher) cleanAt(path string, t time.Time) bool {
	if last := f.flushes[path]; last != nil {
		done := last.done.Load()
		return done != nil && done.Before(t)
	}
	return false
}
