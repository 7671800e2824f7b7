package changes

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"yoq/build/internal/inputs"
)

// linkedSums has each file hashed once, however many names it has: busybox has hundreds.
type linkedSums struct {
	sums sync.Map // from a fileVersion to a func() (inputs.Sum, error)
}

type fileVersion struct {
	device, inode uint64
	size          int64
	changed       unix.Timespec
}

// of returns what hash does, or did for another name of f.
func (l *linkedSums) of(f *os.File, hash func() (inputs.Sum, error)) (inputs.Sum, error) {
	var stat unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &stat); err != nil {
		return inputs.Sum{}, &os.PathError{Op: "stat", Path: f.Name(), Err: err}
	}
	sum, _ := l.sums.LoadOrStore(fileVersion{stat.Dev, stat.Ino, stat.Size, stat.Ctim}, sync.OnceValues(hash))
	return sum.(func() (inputs.Sum, error))()
}
