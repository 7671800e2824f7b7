package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// stateDisk returns the state directory or, before the first run, the closest one above it that exists.
func (m machine) stateDisk() string {
	dir := filepath.Clean(m.StateDir)
	for dir != filepath.Dir(dir) {
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

func (m machine) diskSpace() finding {
	var disk unix.Statfs_t
	dir := m.stateDisk()
	if err := unix.Statfs(dir, &disk); err != nil {
		return unchecked(fmt.Errorf("%s: %w", dir, err), "point YOQ_HOME at a directory of your own")
	}
	return judgeDisk(m.StateDir, disk)
}

func judgeDisk(dir string, disk unix.Statfs_t) finding {
	const (
		gib    = 1 << 30
		remedy = "run yoq prune, or point YOQ_HOME at a larger disk"
	)
	free := float64(disk.Bavail) * float64(disk.Bsize)
	space := fmt.Sprintf("%.1f GiB free for %s", free/gib, dir)
	switch {
	case disk.Flags&unix.ST_RDONLY != 0:
		return fail(dir+" is on a read-only file system", "point YOQ_HOME at a writable one")
	case free < 0.1*gib:
		return fail("only "+space, remedy)
	case free < 2*gib:
		return warn("only "+space, remedy)
	case disk.Files > 0 && disk.Ffree < 50_000: // Some file systems have no count.
		return warn(fmt.Sprintf("only %d inodes free for %s", disk.Ffree, dir), remedy)
	}
	return pass("%s", space)
}
